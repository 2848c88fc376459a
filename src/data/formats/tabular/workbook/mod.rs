//! A sheet of an Excel or OpenDocument workbook.

mod gaps;
mod grid;

use std::borrow::Cow;
use std::io::{self, Cursor, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use calamine::{Data, Dimensions, Ods, Reader, SheetVisible, Sheets, Xls, XlsOptions, Xlsb, Xlsx};
use chrono::NaiveDate;
use zip::ZipArchive;

use self::gaps::Gaps;
use self::grid::Grid;
use super::cells::Cells;
use super::dates;
use super::dialect::Dialect;
use super::encoding::decode;
use super::header::{self, Row, Top};
use super::quantities::spell_duration;
use super::sheet::Sheet;
use crate::data::ReaderFeature;
use crate::data::formats::input;
use crate::io::failure::decoding;
use crate::io::message::{quote, some_of};
use crate::yaml::names;

const ZIP: &[u8] = b"PK\x03\x04";
const COMPOUND_FILE: &[u8] = b"\xd0\xcf\x11\xe0";
const FIX: &str = "Save it again without a password, or as CSV";
/// calamine keeps all of an `.xls` file's cells, the empty ones too. Any file may have so many.
const ALWAYS_ALLOWED_XLS_CELLS: usize = 2_000_000;

type Workbook<'a> = Sheets<Cursor<Cow<'a, [u8]>>>;

pub(super) fn starts_like_one(start: &[u8]) -> bool {
    start.starts_with(ZIP) || start.starts_with(COMPOUND_FILE)
}

pub(super) fn read(path: &Path, bytes: &[u8], dialect: &Dialect) -> Result<Sheet> {
    let (mut workbook, gaps) = open(bytes, dialect).with_context(|| path.display().to_string())?;
    let (name, mut grid) =
        choose(&mut workbook, &gaps, dialect).with_context(|| path.display().to_string())?;
    let source = format!("{}, sheet {}", path.display(), quote(&name));
    grid.fill_merged(&merged_cells(&mut workbook, &name).context(source.clone())?);

    let top = top_of(&grid, dialect);
    let start = top.start(top.anchored(dialect, |_| true), dialect, &source, "row")?;
    let first_line = start.line + usize::from(start.is_header);
    let sheet = Sheet::new(path, ("a workbook", "row"), Vec::new(), dialect);
    let mut sheet = sheet.starting_at(start, || Cells::Numbers(Vec::new()));
    sheet.source = source;
    for (line, row) in grid.rows(sheet.fields.len()).filter(|(line, _)| *line >= first_line) {
        let texts = Vec::from_iter(row.iter().map(|cell| text_of(cell, dialect)));
        let is_data = texts.iter().any(|text| !text.is_empty())
            && sheet.takes_row(&texts).map_err(|_| {
                anyhow!(
                    "{}, row {line}: it has a cell beyond the last column. Name that column, or \
                     clear the cell",
                    sheet.source
                )
            })?;
        if is_data {
            for ((field, cell), text) in sheet.fields.iter_mut().zip(row).zip(&texts) {
                match cell {
                    Data::Float(number) => field.cells.push_number(*number),
                    Data::Int(number) => field.cells.push_number(*number as f64),
                    _ => field.cells.push_text(text),
                }
            }
            sheet.lines.push(line);
        }
    }
    sheet.drop_totals();
    Ok(sheet)
}

fn damaged(error: impl std::fmt::Display) -> anyhow::Error {
    anyhow!("the workbook is damaged, protected or too large ({error}). {FIX}")
}

fn open<'a>(bytes: &'a [u8], dialect: &Dialect) -> Result<(Workbook<'a>, Gaps)> {
    if bytes.starts_with(COMPOUND_FILE) {
        let mut options = XlsOptions::default();
        if dialect.version.has(ReaderFeature::SparseSheets) {
            options.max_cells = ALWAYS_ALLOWED_XLS_CELLS.max(4 * bytes.len());
        }
        let opened = decoding(|| match Xls::new_with_options(Cursor::new(bytes.into()), options) {
            Err(calamine::XlsError::CellLimitExceeded { .. }) => Ok(None),
            other => other.map(Some),
        });
        let workbook = opened.map_err(damaged)?.context(
            "a sheet has a stray cell far from the others. Clear it, or save the workbook as .xlsx",
        )?;
        return Ok((Sheets::Xls(workbook), Gaps::default()));
    }
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
    let has = |ending: &str| {
        archive.file_names().flatten().any(|name| name.to_lowercase().ends_with(ending))
    };
    let open: fn(_) -> _ = match () {
        () if has("workbook.xml") => |file| decoding(|| Xlsx::new(file)).map(Sheets::Xlsx),
        () if has("workbook.bin") => |file| decoding(|| Xlsb::new(file)).map(Sheets::Xlsb),
        () if has("content.xml") => |file| decoding(|| Ods::new(file)).map(Sheets::Ods),
        () if has(".npy") => bail!("it holds NumPy arrays. Set data.name to npz"),
        () => bail!("it is a zip archive. Unpack it, and give the file inside"),
    };
    // The reader neither bounds what it unpacks, nor reads a part as far as its checksum.
    let limit = input::most_unpacked(bytes.len() as u64);
    let mut unpacked = 0;
    for index in 0..archive.len() {
        let part = archive.by_index(index).map_err(damaged)?;
        unpacked +=
            io::copy(&mut part.take(limit - unpacked + 1), &mut io::sink()).map_err(damaged)?;
        ensure!(
            unpacked <= limit,
            "it unpacks to over the limit of {limit} bytes. Save the sheet as CSV"
        );
    }
    let (gaps, copy) = Gaps::close(&mut archive).map_err(damaged)?;
    Ok((open(Cursor::new(copy.map_or(bytes.into(), Cow::Owned))).map_err(damaged)?, gaps))
}

fn cells_of(workbook: &mut Workbook, name: &str, gaps: &Gaps, dialect: &Dialect) -> Result<Grid> {
    let mut grid = Grid::new(dialect);
    match workbook {
        Sheets::Xlsx(workbook) => {
            let mut cells = workbook.worksheet_cells_reader(name)?;
            while let Some(cell) = cells.next_cell()? {
                grid.set(cell.get_position(), cell.get_value().clone().into());
            }
        }
        Sheets::Xlsb(workbook) => {
            let mut cells = workbook.worksheet_cells_reader(name)?;
            while let Some(cell) = cells.next_cell()? {
                grid.set(cell.get_position(), cell.get_value().clone().into());
            }
        }
        _ => {
            let sheet = workbook.sheet_names().iter().position(|other| other == name).unwrap_or(0);
            let range = workbook.worksheet_range(name)?;
            let (top, left) = range.start().unwrap_or_default();
            for (row, column, value) in range.used_cells() {
                grid.set(
                    (gaps.original(sheet, top + row as u32), left + column as u32),
                    value.clone(),
                );
            }
        }
    }
    Ok(grid)
}

/// The sheet that the dialect names, or else the only one that could be meant.
fn choose(workbook: &mut Workbook, gaps: &Gaps, dialect: &Dialect) -> Result<(String, Grid)> {
    let sheets = workbook.sheets_metadata().to_vec();
    let all = Vec::from_iter(sheets.iter().map(|sheet| sheet.name.as_str()));
    let mut load = |name: &str| {
        anyhow::Ok((
            name.to_string(),
            decoding(|| cells_of(workbook, name, gaps, dialect)).map_err(damaged)?,
        ))
    };
    if let Some(typed) = dialect.sheet.as_ref().or(dialect.likely_sheet.as_ref()) {
        let exact = all.iter().position(|name| name == typed);
        match exact
            .or_else(|| header::position(typed, all.len()))
            .map_or_else(|| names::find("sheet", typed, &all), Ok)
        {
            Ok(index) => return load(all[index]),
            Err(message) => ensure!(dialect.sheet.is_none(), "{message}"),
        }
    }
    let mut filled = Vec::new();
    for sheet in sheets.iter().filter(|sheet| {
        sheet.visible == SheetVisible::Visible && sheet.typ == calamine::SheetType::WorkSheet
    }) {
        filled.extend(Some(load(&sheet.name)?).filter(|(_, grid)| !grid.is_empty()));
    }
    let is_anchored = |(_, grid): &(String, Grid)| {
        top_of(grid, dialect).anchored(dialect, |row| row.filled() > 1).is_some()
    };
    if filled.iter().any(is_anchored) {
        filled.retain(is_anchored);
    }
    let names = Vec::from_iter(filled.iter().map(|(name, _)| quote(name)));
    ensure!(
        names.len() < 2,
        "any of the sheets {} could be meant. Name one in data.sheet",
        some_of(&names, 20)
    );
    filled.pop().context("no visible sheet has any cells. Is it the right file?")
}

fn merged_cells(workbook: &mut Workbook, name: &str) -> Result<Vec<Dimensions>> {
    match workbook {
        Sheets::Xls(workbook) => decoding(|| workbook.merge_cells_by_sheet_name(name)),
        Sheets::Xlsx(workbook) => decoding(|| workbook.merge_cells_by_sheet_name(name)),
        Sheets::Xlsb(workbook) => decoding(|| workbook.merge_cells_by_sheet_name(name)),
        Sheets::Ods(_) => Ok(Vec::new()),
    }
    .map_err(damaged)
}

fn top_of(grid: &Grid, dialect: &Dialect) -> Top {
    let row = |(line, row): (_, Vec<&Data>)| Row {
        line,
        cells: row.into_iter().map(|cell| text_of(cell, dialect)).collect(),
    };
    let mut top = Top::new(grid.rows(0).map(row).filter(|row| row.filled() > 0), dialect);
    let width = top.rows.iter().map(|row| row.cells.len()).max().unwrap_or(0);
    top.rows.iter_mut().for_each(|row| row.cells.resize(width, String::new()));
    top
}

fn text_of(cell: &Data, dialect: &Dialect) -> String {
    match cell {
        Data::DateTime(time)
            if time.is_duration() && dialect.version.has(ReaderFeature::Quantities) =>
        {
            spell_duration((time.as_f64() * dates::DAY * 1e3).round() / 1e3)
        }
        Data::String(text) => decode(text.replace('\0', "").as_bytes()).0.into(),
        Data::DateTime(time) if (0.0..1.0).contains(&time.as_f64()) => {
            dates::iso_clock((time.as_f64() * dates::DAY).round())
        }
        Data::DateTime(time) if time.is_duration() || time.as_f64() < 0.0 => {
            time.as_f64().to_string()
        }
        Data::DateTime(time) => {
            let (year, month, day, hour, minute, second, milli) = time.to_ymd_hms_milli();
            let date = NaiveDate::from_ymd_opt(year.into(), month.into(), day.into());
            let seconds = f64::from(hour) * 3600.0
                + f64::from(minute) * 60.0
                + f64::from(second)
                + f64::from(milli) / 1e3;
            date.map_or_else(
                || time.to_string(),
                |date| dates::iso(f64::from(date.to_epoch_days()) * dates::DAY + seconds),
            )
        }
        // OpenDocument writes 15:30 as PT15H30M00S.
        Data::DurationIso(text) => {
            text.trim_start_matches("PT").trim_end_matches('S').replace(['H', 'M'], ":")
        }
        _ => cell.to_string(),
    }
}

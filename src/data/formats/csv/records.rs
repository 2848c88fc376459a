//! From a file's bytes to its records, and finding the separator and the header among them.

use std::borrow::Cow;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::WINDOWS_1252;

use crate::data::formats::input;
use crate::failure::cannot_read;
use crate::text;
use crate::yaml::names;

const USUAL_SEPARATORS: &[u8] = b",;\t|";
const RARE_SEPARATORS: &[u8] = b":~^!@#$%&*+=/\\ ";
/// How far down the header may be.
const SAMPLE_RECORDS: usize = 100;
const SAMPLE_BYTES: usize = 16 << 20;

/// The file unpacked and out of UTF-16, with each line ending in `\n`.
pub(crate) fn read_text(path: &Path) -> Result<Vec<u8>> {
    let (shown, mut bytes) = (path.display(), Vec::new());
    let is_workbook = path.extension().is_some_and(|end| {
        ["xlsx", "xls", "ods"].map(Into::into).contains(&end.to_ascii_lowercase())
    });
    ensure!(!is_workbook, "{shown} is a workbook. Save its sheet as CSV");
    let read = text::decode(input::open(path)?).and_then(|mut text| text.read_to_end(&mut bytes));
    read.with_context(cannot_read(path))?;
    ensure!(!bytes.contains(&0), "{shown} is binary data, not text. Is it the right file?");
    let mut is_after_return = false;
    bytes.retain_mut(|byte| {
        let is_kept = !(std::mem::replace(&mut is_after_return, *byte == b'\r') && *byte == b'\n');
        *byte = if is_after_return { b'\n' } else { *byte };
        is_kept
    });
    // DOS ends a file with this byte.
    bytes.pop_if(|byte| *byte == 0x1a);
    Ok(bytes)
}

/// The records that have anything in them.
pub(crate) struct Records<'a> {
    text: &'a [u8],
    separator: u8,
    reader: ::csv::Reader<&'a [u8]>,
    record: ::csv::ByteRecord,
    /// The line that the current record starts on, and that place in `text`.
    line: usize,
    start: usize,
}

impl<'a> Records<'a> {
    pub fn new(text: &'a [u8], separator: u8) -> Self {
        let mut builder = ::csv::ReaderBuilder::new();
        let reader =
            builder.has_headers(false).flexible(true).delimiter(separator).from_reader(text);
        Self { text, separator, reader, record: ::csv::ByteRecord::new(), line: 1, start: 0 }
    }

    /// Moves to the next record, and gives its line.
    pub fn advance(&mut self) -> Option<usize> {
        loop {
            // The reader's own line count is that of the blank lines before a record.
            let end_of_last = self.reader.position().byte() as usize;
            if !self.reader.read_byte_record(&mut self.record).ok()? {
                return None;
            }
            let blanks = self.text[end_of_last..].iter().take_while(|&&byte| byte == b'\n').count();
            let passed = &self.text[self.start..end_of_last + blanks];
            self.line += memchr::memchr_iter(b'\n', passed).count();
            self.start += passed.len();
            if self.cells().any(|cell| !cell.is_empty()) {
                return Some(self.line);
            }
        }
    }

    pub fn cells(&self) -> impl Iterator<Item = Cow<'_, str>> {
        // Spaces line columns up, so a run of them is one separator.
        let cells = self.record.iter().filter(|cell| self.separator != b' ' || !cell.is_empty());
        cells.map(|bytes| match str::from_utf8(bytes) {
            Ok(cell) => text::composed(tidy(cell)),
            Err(_) => tidy(&WINDOWS_1252.decode_without_bom_handling(bytes).0).to_string().into(),
        })
    }

    /// Whether a quote that opens in this record has swallowed the lines after it.
    pub fn has_open_quote(&self) -> bool {
        let written = &self.text[self.start..self.reader.position().byte() as usize];
        self.record.as_slice().contains(&b'\n')
            && memchr::memchr_iter(b'"', written).count() % 2 == 1
    }
}

/// Without padding, quotes that padding hid from the parser, or Excel's `="…"`.
fn tidy(cell: &str) -> &str {
    let cell = cell.trim_matches(|c: char| c.is_whitespace() || "\u{feff}\u{200b}".contains(c));
    let opened = cell.strip_prefix('"').or(cell.strip_prefix("=\""));
    let quoted = opened.and_then(|rest| rest.strip_suffix('"'));
    quoted.filter(|inside| !inside.contains('"')).map_or(cell, str::trim)
}

/// The records near the top that are wide enough to be the header, unlike a title.
fn possible_headers(text: &[u8], separator: u8) -> Vec<(usize, Vec<String>)> {
    let mut records = Records::new(&text[..text.len().min(SAMPLE_BYTES)], separator);
    let next = || Some((records.advance()?, Vec::from_iter(records.cells().map(Cow::into_owned))));
    let mut sample = Vec::from_iter(std::iter::from_fn(next).take(SAMPLE_RECORDS));
    let mut widths = Vec::from_iter(sample.iter().map(|(_, cells)| filled(cells)));
    widths.sort_unstable();
    let usual = widths.get(widths.len() / 2).copied().unwrap_or(0);
    sample.retain(|(_, cells)| 2 * filled(cells) > usual);
    sample
}

fn filled(cells: &[String]) -> usize {
    cells.iter().filter(|cell| !cell.is_empty()).count()
}

/// The separator, and the line of the header, which is known by having the column `anchor`.
pub(crate) fn find_header(
    text: &[u8],
    (anchor, fix): (&str, &str),
    separator: Option<u8>,
    path: &Path,
) -> Result<(u8, usize)> {
    let given = Vec::from_iter(separator);
    let (usual, rare) = match separator {
        Some(_) => (&given[..], &[][..]),
        None => (USUAL_SEPARATORS, RARE_SEPARATORS),
    };
    let widest = |separators: &[u8], suits: &dyn Fn(&[String]) -> bool| {
        let first = |&separator: &u8| {
            let mut headers = possible_headers(text, separator).into_iter();
            headers.find(|(_, cells)| suits(cells)).map(|(line, cells)| (separator, line, cells))
        };
        separators.iter().rev().filter_map(first).max_by_key(|(.., cells)| filled(cells))
    };
    let has_anchor = |cells: &[String]| cells.iter().any(|cell| names::same(cell, anchor));
    // Or `a,b,my target` would be split at its space.
    let is_split_fully = |cells: &[String]| {
        has_anchor(cells) && cells.iter().all(|cell| !cell.bytes().any(|b| usual.contains(&b)))
    };
    if let Some((separator, line, _)) =
        widest(usual, &has_anchor).or_else(|| widest(rare, &is_split_fully))
    {
        return Ok((separator, line));
    }
    match widest(usual, &|_| true) {
        Some((_, line, cells)) => {
            bail!("{}, line {line}: {}. {fix}", path.display(), no_column(anchor, &cells))
        }
        None => bail!("{} has no rows. Is it the right file?", path.display()),
    }
}

pub(crate) fn no_column(name: &str, header: &[String]) -> String {
    const MOST_SHOWN: usize = 30;
    let mut columns = Vec::from_iter(header.iter().map(String::as_str).filter(|c| !c.is_empty()));
    let hint =
        names::nearest(name, &columns).map(|near| format!(" Did you mean {}?", text::quote(near)));
    let more = if columns.len() > MOST_SHOWN { ", ..." } else { "" };
    columns.truncate(MOST_SHOWN);
    let columns = Vec::from_iter(columns.into_iter().map(text::quote)).join(", ");
    let (name, hint) = (text::quote(name), hint.unwrap_or_default());
    format!("the header has no column {name}.{hint} It has {columns}{more}")
}

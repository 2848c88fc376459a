//! A table as it was read, whatever its format, and its columns as numbers.

use std::borrow::Cow;
use std::collections::HashMap;
use std::mem::replace;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::{Context, Result, bail, ensure};

use super::cells::Cells;
use super::dates::DateOrder;
use super::dialect::Dialect;
use super::header::{self, Start};
use super::numbers::{self, Decimal, Survey};
use super::units::Unit;
use crate::data::ReaderFeature;
use crate::device::threads;
use crate::io::console;
use crate::io::message::quote;
use crate::yaml::names;

/// The fix for a cell that is unlike the rest of a feature's column.
pub(crate) const ODD_CELL_FIX: &str =
    "Fix or empty the cell, or list the column in data.categorical or data.ignore";

/// What a format that has types says of a column.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Declared {
    Nothing,
    Categories,
    Dates(Option<DateOrder>),
    /// It holds these, which we don't read.
    Unreadable(&'static str),
}

pub(crate) struct Times {
    /// Since 1970, or without dates since midnight. NaN where the cell is empty.
    pub seconds: Vec<f64>,
    pub has_dates: bool,
    /// If the cells needed one.
    pub order: Option<DateOrder>,
}

pub(crate) struct Field {
    pub name: String,
    pub cells: Cells,
    pub declared: Declared,
    /// The rows whose cell is not UTF-8, and was read as Windows-1252.
    pub guessed_rows: Vec<usize>,
    /// If its cells were amounts of one, and are now numbers.
    pub unit: Option<Unit>,
    survey: OnceLock<Survey>,
    pub(super) has_dotted_codes: OnceLock<bool>,
    /// Kept from when the column was found to hold them.
    pub(super) times: OnceLock<Times>,
}

impl Field {
    pub fn new(name: String, cells: Cells, declared: Declared) -> Self {
        Self {
            name,
            cells,
            declared,
            guessed_rows: Vec::new(),
            unit: None,
            survey: OnceLock::new(),
            has_dotted_codes: OnceLock::new(),
            times: OnceLock::new(),
        }
    }

    /// The `survey` is of the numbers as they were written.
    pub(super) fn set_amounts(&mut self, values: Vec<f64>, unit: Unit, survey: Survey) {
        let survey = Survey { numbers: Survey::of_numbers(&values).numbers, texts: 0, ..survey };
        (self.cells, self.unit, self.survey) = (Cells::Numbers(values), Some(unit), survey.into());
    }

    /// `places` has each kept row's new one.
    fn retain(&mut self, is_kept: &[bool], places: &[usize]) {
        self.cells.retain(is_kept);
        self.guessed_rows.retain(|&row| is_kept[row]);
        self.guessed_rows.iter_mut().for_each(|row| *row = places[*row]);
        if self.unit.is_none() {
            (self.survey, self.has_dotted_codes) = Default::default();
        }
    }

    pub fn survey(&self) -> &Survey {
        self.survey.get_or_init(|| match &self.cells {
            Cells::Numbers(values) => Survey::of_numbers(values),
            text => Survey::of(text.iter()),
        })
    }
}

pub(crate) struct Sheet {
    pub path: PathBuf,
    /// The file, and in a workbook the sheet.
    pub source: String,
    pub format: &'static str,
    pub fields: Vec<Field>,
    /// What `lines` counts: each row's `line`, `row` or `index` in the file.
    pub unit: &'static str,
    pub lines: Vec<usize>,
    /// Where the header is, or without one the first row. A format with a schema has neither.
    pub start: Option<Start>,
    pub dialect: Dialect,
    positions: HashMap<String, Vec<usize>>,
}

impl Sheet {
    pub fn new(
        path: &Path,
        (format, unit): (&'static str, &'static str),
        fields: Vec<Field>,
        dialect: &Dialect,
    ) -> Self {
        let mut sheet = Self {
            path: path.into(),
            source: path.display().to_string(),
            format,
            fields: Vec::new(),
            unit,
            lines: Vec::new(),
            start: None,
            dialect: dialect.clone(),
            positions: HashMap::new(),
        };
        sheet.set_fields(fields);
        sheet
    }

    fn set_fields(&mut self, fields: Vec<Field>) {
        self.fields = fields;
        self.positions.clear();
        for (column, field) in self.fields.iter().enumerate() {
            self.positions.entry(field.name.clone()).or_default().push(column);
        }
    }

    /// Gives it the empty columns that rows below `start` fill.
    pub fn starting_at(mut self, start: Start, cells: fn() -> Cells) -> Self {
        let field = |name: &String| Field::new(name.clone(), cells(), Declared::Nothing);
        self.set_fields(start.names.iter().map(field).collect());
        Self { start: Some(start), ..self }
    }

    pub fn has_names(&self) -> bool {
        self.start.as_ref().is_none_or(|start| start.is_header)
    }

    /// Whether a row below the start is data. Files that were joined repeat their header.
    pub fn takes_row(&self, cells: &[impl AsRef<str>]) -> Result<bool> {
        let (width, cells) = (self.fields.len(), cells.iter().map(AsRef::as_ref));
        let model = if self.has_names() { "the header" } else { "the first row" };
        ensure!(
            cells.len() >= width && cells.clone().skip(width).all(str::is_empty),
            "the row has {} cells, and {model} on {} {} has {width}. Give it as many, with quotes \
             around any that holds the separator, or remove it",
            cells.len(),
            self.unit,
            self.start.as_ref().map_or(0, |start| start.line)
        );
        Ok(!self.has_names()
            || self.fields.iter().zip(cells).any(|(field, cell)| field.name != cell))
    }

    pub fn drop_totals(&mut self) {
        let Some(Field { cells: first @ Cells::Text(_), .. }) = self.fields.first() else { return };
        let is_total = |cell: Cow<str>| {
            let words = ["total", "totals", "grand total", "sum"];
            cell.starts_with(|c: char| !c.is_ascii_digit())
                && words.iter().any(|word| names::same(cell.trim_end_matches(':'), word))
        };
        if first.iter().last().is_some_and(is_total)
            && first.iter().position(is_total) == Some(self.rows() - 1)
        {
            console::note(format!(
                "note: {}: the row of totals is left out",
                self.place(self.rows() - 1)
            ));
            let last = self.rows() - 1;
            self.retain_rows(|row| row != last);
        }
    }

    /// As if the file had no others.
    pub fn retain_rows(&mut self, is_kept: impl Fn(usize) -> bool) {
        let is_kept = Vec::from_iter((0..self.rows()).map(is_kept));
        if is_kept.contains(&false) {
            let count =
                |kept: &mut usize, &one: &bool| Some(replace(kept, *kept + usize::from(one)));
            let places = Vec::from_iter(is_kept.iter().scan(0, count));
            threads::for_each(&mut self.fields, |field| field.retain(&is_kept, &places));
            let mut is_kept = is_kept.into_iter();
            self.lines.retain(|_| is_kept.next() == Some(true));
        }
    }

    pub fn has(&self, feature: ReaderFeature) -> bool {
        self.dialect.version.has(feature)
    }

    /// For a file with no header, whose columns must be where the `width` of another's were. It may
    /// lack the one that is `optional`.
    pub fn align(&mut self, width: usize, optional: Option<usize>) -> Result<()> {
        let found = self.fields.len();
        let lacking = optional.filter(|_| found + 1 == width);
        ensure!(
            found == width || lacking.is_some(),
            "{} has {found} columns, and the training file {width}. With no header, give the same \
             ones in the same order",
            self.source
        );
        let mut fields = std::mem::take(&mut self.fields);
        let positions = (0..width).filter(|&position| Some(position) != lacking);
        fields.iter_mut().zip(positions).for_each(|(field, at)| field.name = at.to_string());
        self.set_fields(fields);
        Ok(())
    }

    pub fn rows(&self) -> usize {
        self.lines.len()
    }

    pub fn place(&self, row: usize) -> String {
        format!("{}, {} {}", self.source, self.unit, self.lines[row])
    }

    /// The column with just this name, or else with it in another case or punctuation.
    pub fn find(&self, name: &str) -> Result<usize> {
        let alike = || {
            (0..self.fields.len()).filter(|&at| names::same(&self.fields[at].name, name)).collect()
        };
        let found = self.positions.get(name).cloned().unwrap_or_else(alike);
        let line = self.start.as_ref().map(|start| format!(", {} {}", self.unit, start.line));
        let (place, count) = (format!("{}{}", self.source, line.unwrap_or_default()), found.len());
        match found[..] {
            [column] => Ok(column),
            [] if !self.has_names() => bail!(
                "{place}: with no header, there is no column {}. Give its position, from 0 to {}, \
                 or from -1 backwards",
                quote(name),
                self.fields.len() - 1
            ),
            [] => bail!(
                "{place}: {}",
                header::no_column(name, self.fields.iter().map(|field| &field.name))
            ),
            _ => bail!("{place}: {count} columns are called {}. Rename all but one", quote(name)),
        }
    }

    /// The column that a spec gives by its name, or else by its position.
    pub fn locate(&self, typed: &str) -> Result<usize> {
        let is_name = self.positions.contains_key(typed);
        header::position(typed, self.fields.len())
            .filter(|_| !is_name)
            .map_or_else(|| self.find(typed), Ok)
    }

    /// The file's decimal mark, if its numbers agree on one.
    pub fn decimal(&self) -> Option<Decimal> {
        let numeric = (0..self.fields.len()).filter(|&at| self.has_only_numbers(at));
        let mut marks = numeric.filter_map(|at| self.fields[at].survey().decimal());
        let shown = marks.next().filter(|&first| marks.all(|mark| mark == first));
        self.dialect.decimal.or(shown).or(self.dialect.likely_decimal)
    }

    /// For the numbers of a `column`, which have this `survey`.
    pub(super) fn decimal_by(&self, survey: &Survey, column: usize) -> Result<Decimal> {
        let known = self.dialect.decimal.or(survey.decimal());
        let (None, Some(row)) = (known, survey.ambiguous) else {
            return Ok(known.unwrap_or(Decimal::Point));
        };
        // Where points group thousands, the separator is a semicolon.
        let is_plain = !self.fields[column].cells.get(row).contains(',')
            && self.dialect.separator != Some(b';');
        self.decimal().or(is_plain.then_some(Decimal::Point)).with_context(|| {
            let complaint = "could have decimals or thousands. Set data.decimal to point or comma";
            self.fault(row, column, complaint)
        })
    }

    /// A column's numbers, with NaN where one is missing. `fix` is for a cell that is neither.
    pub fn numbers(&self, column: usize, fix: &str) -> Result<Cow<'_, [f64]>> {
        let cells = self.cells(column)?;
        if let Cells::Numbers(values) = cells {
            return match values.iter().position(|value| value.is_infinite()) {
                Some(row) => {
                    bail!(self.fault(row, column, &format!("is not a finite number. {fix}")))
                }
                None => Ok(values.into()),
            };
        }
        let survey = self.fields[column].survey();
        if let Some(row) = survey.other_currency.filter(|_| self.has(ReaderFeature::Quantities)) {
            let complaint = "is in another currency than a cell above it. Convert all to one";
            bail!(self.fault(row, column, complaint));
        }
        let (decimal, mut values) =
            (self.decimal_by(survey, column)?, Vec::with_capacity(self.rows()));
        for cell in cells.iter() {
            let value = numbers::parse(&cell, decimal)
                .or_else(|| numbers::is_missing(&cell).then_some(f64::NAN));
            values.push(value.with_context(|| {
                let mark = if decimal == Decimal::Point { "point" } else { "comma" };
                let complaint = format!("is not a finite number with a decimal {mark}. {fix}");
                self.fault(values.len(), column, &complaint)
            })?);
        }
        Ok(values.into())
    }

    /// A column's cells, unless they are of a type that we don't read.
    pub fn cells(&self, column: usize) -> Result<&Cells> {
        let Field { name, cells, declared, .. } = &self.fields[column];
        if let Declared::Unreadable(kind) = declared {
            bail!(
                "{}: column {} holds {kind}. Save it as numbers, text or dates",
                self.source,
                quote(name)
            );
        }
        Ok(cells)
    }

    /// Keeps the numbers of the `chosen` columns in place of their text, so that a large table is
    /// never in memory twice. One that has anything else stays as it is.
    pub fn parse_numbers(&mut self, chosen: impl Fn(usize) -> bool) {
        threads::for_each(&self.fields, |field| _ = field.survey());
        let is_due = |&column: &usize| {
            let field = &self.fields[column];
            chosen(column) && matches!(field.cells, Cells::Text(_)) && self.has_only_numbers(column)
        };
        let columns = Vec::from_iter((0..self.fields.len()).filter(is_due));
        for some in columns.chunks(threads::count()) {
            let parsed =
                threads::map(some, |&column| self.numbers(column, "").map(Cow::into_owned));
            for (&column, values) in some.iter().zip(parsed) {
                values
                    .into_iter()
                    .for_each(|values| self.fields[column].cells = Cells::Numbers(values));
            }
        }
    }

    pub fn fault(&self, row: usize, column: usize, complaint: &str) -> String {
        let Field { name, cells, .. } = &self.fields[column];
        format!(
            "{}, column {}: {} {complaint}",
            self.place(row),
            quote(name),
            quote(&cells.get(row))
        )
    }
}

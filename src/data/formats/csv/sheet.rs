//! A CSV file as a header and rows of text, and its columns as numbers.

use std::cell::OnceCell;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::numbers::{self, Decimal, Survey};
use super::records::{self, Records};
use crate::console;
use crate::text::quote;
use crate::yaml::names;

/// How a file is written, as far as that is known beforehand.
#[derive(Clone, Copy, Default)]
pub(crate) struct Dialect {
    pub separator: Option<u8>,
    pub decimal: Option<Decimal>,
    /// For when nothing in the file shows it.
    pub likely_decimal: Option<Decimal>,
}

pub(crate) struct Sheet {
    pub path: PathBuf,
    pub header: Vec<String>,
    /// Each row's line in the file.
    pub lines: Vec<usize>,
    header_line: usize,
    /// All cells in a row, and where each starts.
    text: String,
    starts: Vec<usize>,
    dialect: Dialect,
    surveys: Vec<OnceCell<Survey>>,
}

impl Sheet {
    /// `anchor` is a column that the header must have, and what to do if it doesn't.
    pub fn read(path: &Path, anchor: (&str, &str), dialect: Dialect) -> Result<Self> {
        let text = records::read_text(path)?;
        let (separator, header_line) =
            records::find_header(&text, anchor, dialect.separator, path)?;
        let mut records = Records::new(&text, separator);
        while records.advance().is_some_and(|line| line < header_line) {}
        let mut header = Vec::from_iter(records.cells().map(String::from));
        while header.pop_if(|name| name.is_empty()).is_some() {}
        let mut sheet = Self {
            path: path.into(),
            surveys: vec![OnceCell::new(); header.len()],
            header,
            lines: Vec::new(),
            header_line,
            text: String::new(),
            starts: vec![0],
            dialect: Dialect { separator: Some(separator), ..dialect },
        };
        while let Some(line) = records.advance() {
            sheet
                .add_row(&records, line)
                .with_context(|| format!("{}, line {line}", path.display()))?;
        }
        sheet.drop_totals();
        ensure!(sheet.rows() > 0, "{} has a header and no rows. Add some", path.display());
        Ok(sheet)
    }

    fn add_row(&mut self, record: &Records, line: usize) -> Result<()> {
        ensure!(!record.has_open_quote(), "a quote opens here and is not closed. Close it");
        let (cells, width) = (Vec::from_iter(record.cells()), self.header.len());
        ensure!(
            cells.len() >= width && cells[width..].iter().all(|cell| cell.is_empty()),
            "the row has {} cells, and the header on line {} has {width}. Give it as many, with \
             quotes around any that holds the separator, or remove it",
            cells.len(),
            self.header_line
        );
        // Files that were joined repeat their header.
        if cells[..width] != self.header {
            for cell in &cells[..width] {
                self.text += cell;
                self.starts.push(self.text.len());
            }
            self.lines.push(line);
        }
        Ok(())
    }

    fn drop_totals(&mut self) {
        let is_total = |row| {
            ["total", "totals", "grand total", "sum"]
                .iter()
                .any(|word| names::same(self.cell(row, 0).trim_end_matches(':'), word))
        };
        if let Some(last) =
            (0..self.rows()).find(|&row| is_total(row)).filter(|row| row + 1 == self.rows())
        {
            console::note(format!("note: {}: the row of totals is left out", self.place(last)));
            self.lines.pop();
        }
    }

    pub fn rows(&self) -> usize {
        self.lines.len()
    }

    pub fn cell(&self, row: usize, column: usize) -> &str {
        let index = row * self.header.len() + column;
        &self.text[self.starts[index]..self.starts[index + 1]]
    }

    pub fn place(&self, row: usize) -> String {
        format!("{}, line {}", self.path.display(), self.lines[row])
    }

    /// The column with just this name, or else with it in another case or punctuation.
    pub fn find(&self, name: &str) -> Result<usize> {
        let matching = |is_same: &dyn Fn(&str) -> bool| {
            Vec::from_iter((0..self.header.len()).filter(|&column| is_same(&self.header[column])))
        };
        let mut found = matching(&|other| other == name);
        if found.is_empty() {
            found = matching(&|other| names::same(other, name));
        }
        let place = format!("{}, line {}", self.path.display(), self.header_line);
        let count = found.len();
        match found[..] {
            [column] => Ok(column),
            [] => bail!("{place}: {}", records::no_column(name, &self.header)),
            _ => bail!("{place}: {count} columns are called {}. Rename all but one", quote(name)),
        }
    }

    pub fn survey(&self, column: usize) -> &Survey {
        self.surveys[column]
            .get_or_init(|| Survey::of((0..self.rows()).map(|row| self.cell(row, column))))
    }

    /// The file's decimal mark, if its numbers agree on one.
    pub fn decimal(&self) -> Option<Decimal> {
        let surveys = (0..self.header.len()).map(|column| self.survey(column));
        let mut marks = surveys.filter(|survey| survey.texts == 0).filter_map(Survey::decimal);
        let shown = marks.next().filter(|&first| marks.all(|mark| mark == first));
        self.dialect.decimal.or(shown).or(self.dialect.likely_decimal)
    }

    fn decimal_of(&self, column: usize) -> Result<Decimal> {
        let survey = self.survey(column);
        let known = self.dialect.decimal.or(survey.decimal());
        let (None, Some(row)) = (known, survey.ambiguous) else {
            return Ok(known.unwrap_or(Decimal::Point));
        };
        // Where points group thousands, the separator is a semicolon.
        let is_plain = self.cell(row, column).contains('.') && self.dialect.separator != Some(b';');
        self.decimal().or(is_plain.then_some(Decimal::Point)).with_context(|| {
            let complaint = "could have decimals or thousands. Set data.decimal to point or comma";
            self.fault(row, column, complaint)
        })
    }

    /// A column's numbers, with `None` where one is missing. `fix` is for a cell that is neither.
    pub fn numbers(&self, column: usize, fix: &str) -> Result<Vec<Option<f64>>> {
        let decimal = self.decimal_of(column)?;
        let read = |row| match self.cell(row, column) {
            cell if numbers::is_missing(cell) => Ok(None),
            cell => numbers::parse(cell, decimal).map(Some).with_context(|| {
                let mark = if decimal == Decimal::Point { "point" } else { "comma" };
                let complaint = format!("is not a finite number with a decimal {mark}. {fix}");
                self.fault(row, column, &complaint)
            }),
        };
        (0..self.rows()).map(read).collect()
    }

    fn fault(&self, row: usize, column: usize, complaint: &str) -> String {
        let (name, cell) = (quote(&self.header[column]), quote(self.cell(row, column)));
        format!("{}, column {name}: {cell} {complaint}", self.place(row))
    }
}

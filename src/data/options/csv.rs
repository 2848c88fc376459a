//! Your own table: its target, its columns and its splits.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use crate::console;
use crate::data::formats::csv::numbers::Decimal;
use crate::data::formats::csv::sheet::{Dialect, Sheet};
use crate::data::prepare::columns::{self, Column};
use crate::data::prepare::labels::{Goal, Tested};
use crate::data::prepare::preprocessing::Form;
use crate::data::prepare::selection::{Selection, with_split_options};
use crate::data::prepare::spelling::{category, class_name};
use crate::data::{Classes, Dataset, Labels, Samples, Scaling, Splits, Table};
use crate::text::quote;
use crate::yaml::path::SpecPath;

with_split_options! {
    pub(crate) struct CsvOptions {
        /// The file, plain or compressed
        path: SpecPath,
        /// The name of the column to predict
        target: String,
        /// classification or regression; if unset, as the target's values suggest
        #[serde(default)]
        task: Option<Goal>,
        /// Columns to take as categories, even if they hold numbers
        #[serde(default)]
        categorical: Vec<String>,
        /// Columns to leave out
        #[serde(default)]
        ignore: Vec<String>,
        /// One character, comma, semicolon, tab or space; if unset, as the header shows
        #[serde(default)]
        separator: Option<String>,
        /// point or comma; if unset, as the numbers show
        #[serde(default)]
        decimal: Option<Decimal>,
        /// Give each column of numbers mean 0 and deviation 1
        #[serde(default = "crate::yaml::yes")]
        standardize: bool,
        /// A test file with the same columns
        #[serde(default)]
        test_path: Option<SpecPath>,
    }
}

/// Some rows of a sheet.
struct Rows(Vec<usize>);

impl Samples for Rows {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn select(&self, rows: &[usize]) -> Self {
        Self(rows.iter().map(|&row| self.0[row]).collect())
    }

    fn digest(&self, hasher: &mut xxhash_rust::xxh3::Xxh3) {
        self.0.iter().for_each(|&row| hasher.update(&(row as u64).to_le_bytes()));
    }
}

impl CsvOptions {
    pub(crate) fn load(&self) -> Result<Dataset> {
        let anchor = (&*self.target, "Set data.target to one of them");
        let mut dialect =
            Dialect { separator: self.separator()?, decimal: self.decimal, likely_decimal: None };
        let mut sheets = vec![Sheet::read(&self.path, anchor, dialect)?];
        dialect.likely_decimal = sheets[0].decimal();
        if let Some(path) = &self.test_path {
            sheets.push(Sheet::read(path, anchor, dialect)?);
        }
        let (labels, targets) = self.targets(&sheets)?;
        let labelled =
            sheets.iter().zip(&targets).map(|(sheet, targets)| labelled_rows(sheet, targets));
        let mut labelled = labelled.collect::<Result<Vec<_>>>()?.into_iter();
        let rows = self.split(labelled.next().context("no sheet was read")?, labelled.next());
        let rows = rows.with_context(|| self.path.display().to_string())?;

        let columns = self.columns(&sheets[0], &rows.train.0)?;
        let mut wholes = Vec::new();
        for (sheet, targets) in sheets.iter().zip(&targets) {
            let mut table = columns::encode(sheet, &columns)?;
            table.labels = targets.iter().map(|target| target.unwrap_or_default()).collect();
            wholes.push(table);
        }
        let tables = Splits {
            train: wholes[0].select(&rows.train.0),
            validation: rows.validation.map(|rows| wholes[0].select(&rows.0)),
            test: rows.test.map(|rows| wholes[wholes.len() - 1].select(&rows.0)),
        };
        let is_number =
            |column: &Column| vec![matches!(column, Column::Number { .. }); column.features()];
        let are_numbers = Vec::from_iter(columns.iter().flat_map(is_number));
        let scaling =
            Scaling::fit(&tables.train, |feature| self.standardize && are_numbers[feature])?;
        let target = sheets[0].header[sheets[0].find(&self.target)?].clone();
        let form = Form::Csv { target, columns, decimal: dialect.likely_decimal };
        Dataset::of_tables(tables, scaling, form, labels)
    }

    fn separator(&self) -> Result<Option<u8>> {
        let Some(typed) = self.separator.as_deref() else { return Ok(None) };
        match (typed, typed.as_bytes()) {
            ("tab" | "\\t", _) => Ok(Some(b'\t')),
            ("space", _) => Ok(Some(b' ')),
            ("comma", _) => Ok(Some(b',')),
            ("semicolon", _) => Ok(Some(b';')),
            (_, &[byte]) if !b"\"\n\r".contains(&byte) => Ok(Some(byte)),
            _ => bail!(
                "data.separator: give one ASCII character, comma, tab or space, not {}",
                quote(typed)
            ),
        }
    }

    /// Each sheet's labels, with `None` for a row that has none.
    fn targets(&self, sheets: &[Sheet]) -> Result<(Labels, Vec<Vec<Option<f64>>>)> {
        let source = format!("{}, column {}", self.path.display(), quote(&self.target));
        let survey = sheets[0].survey(sheets[0].find(&self.target)?);
        let is_numeric = match self.task {
            Some(Goal::Classification) => survey.texts == 0,
            Some(Goal::Regression) => true,
            None => survey.is_numeric(),
        };
        if is_numeric {
            let fix =
                "Fix the cell, or if the targets are classes, set data.task to classification";
            let of = |sheet: &Sheet| sheet.numbers(sheet.find(&self.target)?, fix);
            let targets: Vec<Vec<_>> = sheets.iter().map(of).collect::<Result<_>>()?;
            let plain = Vec::from_iter(
                targets.iter().map(|all| Vec::from_iter(all.iter().map(|t| t.unwrap_or(f64::NAN)))),
            );
            let tested = plain
                .get(1)
                .filter(|_| !self.version().is_first())
                .map(|labels| Tested { labels, place: Box::new(|row| sheets[1].place(row)) });
            return Ok((Labels::numbers(self.task, source, &plain[0], tested), targets));
        }
        let texts = sheets.iter().map(|sheet| classes_in(sheet, &self.target));
        let texts = texts.collect::<Result<Vec<_>>>()?;
        let filled =
            Vec::from_iter(texts.iter().map(|texts| Vec::from_iter(texts.iter().flatten())));
        ensure!(!filled[0].is_empty(), "{source}: it is empty. Choose another data.target");
        let test = filled.get(1).map_or(&[][..], Vec::as_slice);
        let classes = Classes::of([&filled[0], test], source, self.version())?;
        let mut numbered = Vec::new();
        for ((sheet, texts), filled) in sheets.iter().zip(&texts).zip(&filled) {
            let rows = Vec::from_iter((0..texts.len()).filter(|&row| texts[row].is_some()));
            let mut indices = classes.indices(filled, |at| sheet.place(rows[at]))?.into_iter();
            numbered.push(
                texts.iter().map(|text| text.as_ref().and_then(|_| indices.next())).collect(),
            );
        }
        Ok((Labels::Named(classes.names), numbered))
    }

    fn columns(&self, sheet: &Sheet, training_rows: &[usize]) -> Result<Vec<Column>> {
        let find_all = |key: &str, names: &[String]| {
            let found = names.iter().map(|name| sheet.find(name));
            found.collect::<Result<Vec<_>>>().with_context(|| format!("data.{key}"))
        };
        let categorical = find_all("categorical", &self.categorical)?;
        let mut left_out = find_all("ignore", &self.ignore)?;
        left_out.push(sheet.find(&self.target)?);
        let mut columns = Vec::new();
        for column in (0..sheet.header.len()).filter(|column| !left_out.contains(column)) {
            let is_categorical = categorical.contains(&column);
            columns.extend(Column::fit(sheet, column, training_rows, is_categorical)?);
        }
        ensure!(
            !columns.is_empty(),
            "{} has no column to learn from beside the target. Check data.separator and \
             data.ignore",
            self.path.display()
        );
        Ok(columns)
    }
}

fn classes_in(sheet: &Sheet, name: &str) -> Result<Vec<Option<String>>> {
    let column = sheet.find(name)?;
    let cells = (0..sheet.rows()).map(|row| sheet.cell(row, column));
    Ok(cells.map(|cell| (!cell.is_empty()).then(|| category(cell))).collect())
}

fn labelled_rows(sheet: &Sheet, targets: &[Option<f64>]) -> Result<Rows> {
    let (rows, others): (Vec<_>, Vec<_>) =
        (0..targets.len()).partition(|&row| targets[row].is_some());
    ensure!(!rows.is_empty(), "{}: no row has a target. Check data.target", sheet.path.display());
    if let Some(&first) = others.first() {
        let (place, count) = (sheet.place(first), others.len());
        console::note(format!("note: {place}: a row with no target is left out ({count} in all)"));
    }
    Ok(Rows(rows))
}

/// A new file's rows as a trained model's `columns` make them, and the labels in `target`.
pub(crate) fn read_unseen(
    path: &Path,
    columns: &[Column],
    target: Option<&str>,
    likely_decimal: Option<Decimal>,
) -> Result<(Table, Vec<Option<String>>)> {
    let anchor = (columns.first().map_or("", Column::name), "Give it the training file's columns");
    let sheet = Sheet::read(path, anchor, Dialect { likely_decimal, ..Dialect::default() })?;
    let labels =
        match target.map(|name| sheet.find(name).map(|column| (name, column))).transpose()? {
            Some((_, column)) if sheet.survey(column).texts == 0 => sheet
                .numbers(column, "Fix the cell")?
                .into_iter()
                .map(|label| label.map(class_name))
                .collect(),
            Some((name, _)) => classes_in(&sheet, name)?,
            None => Vec::new(),
        };
    Ok((columns::encode(&sheet, columns)?, labels))
}

//! Your own table: its target, its columns and its splits.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::Augment;
use crate::data::formats::tabular;
use crate::data::formats::tabular::dates::DateOrder;
use crate::data::formats::tabular::dialect::Dialect;
use crate::data::formats::tabular::numbers::Decimal;
use crate::data::formats::tabular::sheet::{Declared, Sheet};
use crate::data::prepare::columns::{Column, Encoder, convert_amounts};
use crate::data::prepare::dataset::ImageSettings;
use crate::data::prepare::labels::Goal;
use crate::data::prepare::overview::Overview;
use crate::data::prepare::preprocessing::Form;
use crate::data::prepare::roles::{self, Fitter, Listed, Role};
use crate::data::prepare::selection::{Selection, with_split_options};
use crate::data::prepare::targets;
use crate::data::{Dataset, Labels, ReaderFeature, Samples, Scaling, Splits, Table};
use crate::device::threads;
use crate::io::message::quote;
use crate::yaml::number::small_count;
use crate::yaml::path::SpecPath;

with_split_options! {
    pub(crate) struct TableOptions {
        /// The CSV, Parquet, Excel or ARFF file, plain or compressed, or a folder of Parquet parts
        path: SpecPath,
        /// The column to predict: its name, or its position from 0 or from -1 backwards
        target: String,
        /// classification or regression; if unset, as the target's values suggest
        #[serde(default)]
        task: Option<Goal>,
        /// Columns to take as categories, even if they hold numbers or dates
        #[serde(default)]
        categorical: Vec<String>,
        /// Columns to take as numbers, even if they look like ids or dates
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        numeric: Vec<String>,
        /// Columns to take as free text, even if that is short or repeats
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        text: Vec<String>,
        /// Columns to leave out
        #[serde(default)]
        pub(crate) ignore: Vec<String>,
        /// Give a column of numbers that has empty cells a second feature, which is 1 for those
        #[serde(default, skip_serializing_if = "Option::is_none")]
        flag_empty: Option<bool>,
        /// false if the first row is data; if unset, such a file is refused
        #[serde(default)]
        header: Option<bool>,
        /// One character, comma, semicolon, tab or space; if unset, as the file shows
        #[serde(default)]
        separator: Option<String>,
        /// point or comma; if unset, as the numbers show
        #[serde(default)]
        decimal: Option<Decimal>,
        /// dmy, mdy or ymd, for dates such as 01/02/2024; if unset, as the dates show
        #[serde(default)]
        date_order: Option<DateOrder>,
        /// A workbook's sheet, by name or position; if unset, the one that has the target
        #[serde(default)]
        sheet: Option<String>,
        /// For rows of pixels, an image's [height, width], with any channels first or last
        #[serde(default, deserialize_with = "small_count")]
        shape: Option<Vec<usize>>,
        /// With a shape, pad by 4, crop at random, and flip half of the training images; or light, or auto
        #[serde(default)]
        pub(super) augment: Option<Augment>,
        /// Give each column of numbers, or each channel of images, mean 0 and deviation 1
        #[serde(default = "crate::yaml::yes")]
        standardize: bool,
        /// A test file with the same columns
        #[serde(default)]
        test_path: Option<SpecPath>,
        /// The sheet with the test rows, in the same workbook unless there is a test_path
        #[serde(default)]
        test_sheet: Option<String>,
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

impl TableOptions {
    pub(crate) fn load(&self) -> Result<Dataset> {
        let (tables, form, labels, overview) = self.read()?;
        let settings = ImageSettings {
            augment: self.augment.is_some_and(Augment::is_from_the_start),
            standardize: self.standardize,
            scale: None,
        };
        let columns = if let Form::Csv { columns, .. } = &form { &columns[..] } else { &[] };
        let have_units = Vec::from_iter(columns.iter().flat_map(Column::have_units));
        let fit =
            |train: &Table| Scaling::fit(train, |feature| self.standardize && have_units[feature]);
        let dataset =
            Dataset::of_rows(tables, (self.shape.as_deref(), settings), fit, form, labels)?;
        Ok(Dataset { overview: Some(overview), ..dataset })
    }

    fn read(&self) -> Result<(Splits<Table>, Form, Labels, Overview)> {
        let training = tabular::read(&self.path, &self.dialect()?)?;
        let listed = self.listed(&training)?;
        let column = training.locate(&self.target)?;
        let target = training.fields[column].name.clone();
        let test_sheet = self.read_test(&training, &target)?;
        let mut sheets = Vec::from_iter([training].into_iter().chain(test_sheet));
        let (labels, targets, mut labelled) = self.read_targets(&mut sheets, column)?;
        read_numbers(&mut sheets[0], &listed)?;
        let sheet = &sheets[0];
        let rows = self.split(labelled.remove(0), labelled.pop());
        let rows = rows.with_context(|| sheet.source.clone())?;

        let roles = self.fit(sheet, &rows.train, &listed)?;
        let target_unit = sheet.fields[column].unit.clone();
        let remark = target_unit.as_ref().map(|unit| format!(" ({unit})"));
        let overview = Overview {
            source: describe(sheet),
            target: format!("target {}{}", quote(&target), remark.unwrap_or_default()),
            details: roles::describe(&roles),
        };
        let columns = Vec::from_iter(roles.into_iter().filter_map(|role| role.column));
        ensure!(
            !columns.is_empty(),
            "{} has no column to learn from beside the target. {}",
            sheet.source,
            if overview.details.is_empty() {
                "Check data.separator".into()
            } else {
                format!("They are {}", overview.details.join("; "))
            }
        );
        sheets[1..].iter_mut().try_for_each(|test| convert_amounts(test, &columns))?;
        let (sheet, mut encoders) = (&sheets[0], vec![Encoder::new(&sheets[0], &columns)?]);
        for test in &sheets[1..] {
            encoders.push(Encoder::new(test, &columns)?.noted());
        }
        let parts = [(0, Some(rows.train)), (0, rows.validation), (sheets.len() - 1, rows.test)];
        let table = |(at, rows): (usize, Option<Rows>)| {
            Some(encoders[at].table(rows?.0, |row| targets[at][row]))
        };
        let mut tables = threads::map(parts, table).into_iter();
        let mut next = || tables.next().flatten();
        let tables = Splits {
            train: next().context("no rows were encoded")?,
            validation: next(),
            test: next(),
        };
        let width = (!sheet.has_names()).then_some(sheet.fields.len());
        Ok((
            tables,
            Form::Csv { target, target_unit, columns, decimal: sheet.decimal(), width },
            labels,
            overview,
        ))
    }

    /// Each sheet's labels, and its rows that have one. The target is the first sheet's `column`.
    fn read_targets(
        &self,
        sheets: &mut [Sheet],
        column: usize,
    ) -> Result<(Labels, Vec<Vec<f64>>, Vec<Rows>)> {
        let (training, name) = (&sheets[0], sheets[0].fields[column].name.clone());
        let is_categorical = training.has(ReaderFeature::CodesAsSpelt)
            && self.categorical.iter().any(|typed| training.locate(typed).ok() == Some(column));
        let mut task = self.task.or(is_categorical.then_some(Goal::Classification));
        if let Some(unit) = targets::find_unit(training, column, task) {
            sheets.iter_mut().try_for_each(|sheet| sheet.convert(sheet.find(&name)?, &unit))?;
            task = Some(Goal::Regression);
        }
        let (labels, mut values) = targets::read(&Vec::from_iter(&*sheets), &name, task)?;
        let mut labelled = Vec::new();
        for (sheet, values) in sheets.iter_mut().zip(&mut values) {
            let mut rows = targets::labelled_rows(sheet, values)?;
            if sheet.has(ReaderFeature::UnlabelledRowsDropped) {
                sheet.retain_rows(|row| !values[row].is_nan());
                values.retain(|label| !label.is_nan());
                rows = (0..values.len()).collect();
            }
            labelled.push(Rows(rows));
        }
        Ok((labels, values, labelled))
    }

    /// How the training file is written.
    pub(in crate::data) fn dialect(&self) -> Result<Dialect> {
        Ok(Dialect {
            version: self.version(),
            anchor: Some((self.target.clone(), "Set data.target to one of them")),
            header: self.header,
            separator: self.separator.as_deref().map(separator).transpose()?,
            decimal: self.decimal,
            likely_decimal: None,
            date_order: self.date_order,
            sheet: self.sheet.clone(),
            likely_sheet: self.sheet.clone(),
            is_other_file: false,
        })
    }

    fn read_test(&self, training: &Sheet, target: &str) -> Result<Option<Sheet>> {
        let Some(path) = self.test_path.as_ref().or(self.test_sheet.as_ref().map(|_| &self.path))
        else {
            return Ok(None);
        };
        let dialect = Dialect {
            anchor: Some((
                target.into(),
                "Give it the training file's columns. For rows with no target, use train predict",
            )),
            header: Some(training.has_names()),
            likely_decimal: training.decimal(),
            sheet: self.test_sheet.clone(),
            is_other_file: true,
            ..self.dialect()?
        };
        let mut sheet = tabular::read(path, &dialect)?;
        ensure!(
            self.test_sheet.is_none() || sheet.source != training.source,
            "{} is the training sheet. Name another in data.test_sheet",
            sheet.source
        );
        if !training.has_names() {
            sheet.align(training.fields.len(), None)?;
        }
        Ok(Some(sheet))
    }

    fn fit(&self, sheet: &Sheet, training: &Rows, listed: &[Option<Listed>]) -> Result<Vec<Role>> {
        let mut is_training = vec![false; sheet.rows()];
        training.0.iter().for_each(|&row| is_training[row] = true);
        let fit_all = |fitter: &Fitter| {
            let columns =
                (0..listed.len()).filter(|&column| listed[column] != Some(Listed::Target));
            threads::map(columns, |column| fitter.fit(column))
                .into_iter()
                .collect::<Result<Vec<_>>>()
        };
        let fitter = Fitter {
            sheet,
            is_training,
            listed,
            needs_a_feature: false,
            flags_empty: self.flag_empty == Some(true),
        };
        match fit_all(&fitter)? {
            roles if roles.iter().any(|role| role.column.is_some()) => Ok(roles),
            _ => fit_all(&Fitter { needs_a_feature: true, ..fitter }),
        }
    }

    fn listed(&self, sheet: &Sheet) -> Result<Vec<Option<Listed>>> {
        let mut listed = vec![None; sheet.fields.len()];
        // The later ones win.
        for (key, names, role) in [
            ("numeric", &self.numeric[..], Listed::Numeric),
            ("categorical", &self.categorical, Listed::Categorical),
            ("text", &self.text, Listed::Text),
            ("ignore", &self.ignore, Listed::Ignored),
            ("target", std::slice::from_ref(&self.target), Listed::Target),
        ] {
            for name in names {
                listed[sheet.locate(name).with_context(|| format!("data.{key}"))?] = Some(role);
            }
        }
        Ok(listed)
    }
}

/// Makes numbers of the features that are plain numbers, or amounts of one unit.
fn read_numbers(sheet: &mut Sheet, listed: &[Option<Listed>]) -> Result<()> {
    let declared = Vec::from_iter(sheet.fields.iter().map(|field| field.declared));
    let may_be_numbers = |&column: &usize| match listed[column] {
        None => declared[column] == Declared::Nothing,
        listed => listed == Some(Listed::Numeric),
    };
    let by_value = !sheet.has(ReaderFeature::CodesAsSpelt);
    sheet.parse_numbers(|column| may_be_numbers(&column) || (by_value && listed[column].is_none()));
    if sheet.has(ReaderFeature::Quantities) {
        let columns = (0..listed.len()).filter(may_be_numbers);
        for (column, unit) in threads::map(columns, |column| (column, sheet.find_unit(column))) {
            unit.map_or(Ok(()), |unit| sheet.convert(column, &unit))?;
        }
    }
    Ok(())
}

fn separator(typed: &str) -> Result<u8> {
    match (typed, typed.as_bytes()) {
        ("tab" | "\\t", _) => Ok(b'\t'),
        ("space", _) => Ok(b' '),
        ("comma", _) => Ok(b','),
        ("semicolon", _) => Ok(b';'),
        (_, &[byte]) if !b"\"\n\r".contains(&byte) => Ok(byte),
        _ => bail!(
            "data.separator: give one ASCII character, comma, tab or space, not {}",
            quote(typed)
        ),
    }
}

/// The file, and what was decided about how it is written.
fn describe(sheet: &Sheet) -> String {
    let start = sheet.start.as_ref().filter(|start| start.line > 1);
    let remarks = [
        (!sheet.has_names()).then(|| "no header".into()),
        start.map(|start| format!("from {} {}", sheet.unit, start.line)),
        (sheet.decimal() == Some(Decimal::Comma)).then(|| "decimal commas".into()),
        sheet
            .fields
            .iter()
            .any(|field| !field.guessed_rows.is_empty())
            .then(|| "some text in Windows-1252".into()),
    ];
    remarks
        .into_iter()
        .flatten()
        .fold(format!("{} as {}", sheet.source, sheet.format), |text, remark: String| {
            format!("{text}, {remark}")
        })
}

/// A new file for a model that was trained on these `columns`. With no header, the training file
/// had a `width`.
pub(crate) fn read_unseen(
    path: &Path,
    (columns, target, width): (&[Column], &str, Option<usize>),
    training: Dialect,
) -> Result<Sheet> {
    let anchor = columns.iter().map(Column::name).find(|name| !name.is_empty());
    let dialect = Dialect {
        anchor: anchor.map(|name| (name.into(), "Give it the training file's columns")),
        header: Some(width.is_none()),
        separator: None,
        decimal: None,
        sheet: None,
        is_other_file: true,
        ..training
    };
    let mut sheet = tabular::read(path, &dialect)?;
    if let Some(width) = width {
        sheet.align(width, target.parse().ok())?;
    }
    Ok(sheet)
}

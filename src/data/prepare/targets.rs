//! A table's target column as labels.

use std::collections::HashSet;

use anyhow::{Result, bail, ensure};

use super::labels::{Goal, Located, distinct, suggested};
use super::spelling::{category_names, class_name, is_code, warn_of_misread_numbers};
use crate::data::formats::tabular::cells::{Cells, FEW_VALUES, Levels};
use crate::data::formats::tabular::numbers;
use crate::data::formats::tabular::sheet::{Declared, Sheet};
use crate::data::formats::tabular::units::Unit;
use crate::data::{Classes, Labels, ReaderFeature};
use crate::io::console;
use crate::io::message::quote;

/// The unit of a target that holds amounts to regress on. A few values, such as `2WD` and `4WD`, are
/// classes.
pub(crate) fn find_unit(sheet: &Sheet, column: usize, task: Option<Goal>) -> Option<Unit> {
    let field = &sheet.fields[column];
    let are_values = || match task {
        Some(goal) => goal == Goal::Regression,
        None => {
            field.declared != Declared::Categories
                && field.cells.levels().distinct.len() > FEW_VALUES.min(sheet.rows() / 2)
        }
    };
    let unit = sheet.has(ReaderFeature::Quantities).then(|| sheet.find_unit(column));
    unit.flatten().filter(|_| are_values())
}

/// The labels in the column `name` of each sheet, with NaN for a row that has none. The first sheet
/// is the training one.
pub(crate) fn read(
    sheets: &[&Sheet],
    name: &str,
    task: Option<Goal>,
) -> Result<(Labels, Vec<Vec<f64>>)> {
    let training = sheets[0];
    let source = format!("{}, column {}", training.source, quote(name));
    let columns = sheets.iter().map(|sheet| sheet.find(name)).collect::<Result<Vec<_>>>()?;
    let field = &training.fields[columns[0]];
    let goal = task.or((field.declared == Declared::Categories).then_some(Goal::Classification));
    let are_few_codes = || {
        training.has(ReaderFeature::DottedCodes)
            && training.has_codes(columns[0])
            && field.cells.levels().distinct.len() <= FEW_VALUES
    };
    let is_numeric = match goal {
        Some(Goal::Regression) => true,
        _ if training.has_dotted_codes(columns[0]) => false,
        Some(Goal::Classification) => field.survey().texts == 0,
        None => field.survey().is_numeric() && !are_few_codes(),
    };
    if is_numeric {
        let fix = "Fix the cell, or if the targets are classes, set data.task to classification";
        let of = |(sheet, &column): (&&Sheet, _)| Ok(sheet.numbers(column, fix)?.into_owned());
        let labels = sheets.iter().zip(&columns).map(of).collect::<Result<Vec<_>>>()?;
        if !are_classes_as_spelt(training, columns[0], &labels[0], goal) {
            let located = sheets
                .iter()
                .zip(&labels)
                .map(|(sheet, labels)| Located { labels, place: Box::new(|row| sheet.place(row)) });
            let meaning =
                Labels::numbers(goal, source, &Vec::from_iter(located), training.dialect.version);
            return Ok((meaning, labels));
        }
    }
    let (classes, labels) = read_classes(sheets, &columns, source)?;
    if goal.is_none() {
        let fix = "If they are values, write them as plain numbers. If not, set data.task to classification";
        warn_of_misread_numbers(&classes.names, &classes.source, ("classes", fix));
    }
    Ok((Labels::Named(classes.names), labels))
}

/// Whether a column's numbers, which have these `values`, are classes whose spelling matters.
fn are_classes_as_spelt(sheet: &Sheet, column: usize, values: &[f64], goal: Option<Goal>) -> bool {
    let cells = &sheet.fields[column].cells;
    if !sheet.has(ReaderFeature::CodesAsSpelt) || matches!(cells, Cells::Numbers(_)) {
        return false;
    }
    let names = || {
        let names = category_names(sheet, column, &cells.levels()).into_iter();
        HashSet::<_>::from_iter(names.filter(|name| !numbers::is_missing(name)))
    };
    let known = distinct(values.iter().copied());
    match goal {
        Some(Goal::Regression) => false,
        Some(Goal::Classification) => {
            let names = names();
            names.len() > known.len() || names.iter().any(|name| is_code(name))
        }
        None => {
            suggested(&known, values.len()).0 == Goal::Classification
                && names().iter().any(|name| !name.contains('.') && is_code(name))
        }
    }
}

/// Whether a mark for no value, among a target's other `cells`, could well be a class.
fn may_be_a_class(mark: &str, cells: &[&str]) -> bool {
    let is_two_capitals =
        |cell: &&str| cell.len() == 2 && cell.bytes().all(|b| b.is_ascii_uppercase());
    match mark {
        _ if cells.len() < 2 => true,
        "-" => cells.contains(&"+"),
        // North America, Namibia, and sodium.
        "NA" => cells.len() >= 3 && cells.iter().all(is_two_capitals),
        "Na" => true,
        _ => mark.eq_ignore_ascii_case("none"),
    }
}

/// The marks for no value that are classes all the same. Each gets a warning.
fn marks_that_are_classes(sheet: &Sheet, column: usize, levels: &Levels) -> Vec<String> {
    let filled = levels.distinct.iter().map(|cell| &**cell).filter(|cell| !cell.is_empty());
    let (mut marks, others): (Vec<_>, Vec<_>) = filled.partition(|cell| numbers::is_missing(cell));
    marks.retain(|mark| sheet.fields[column].survey().texts > 0 && may_be_a_class(mark, &others));
    for mark in marks.iter().filter(|&&mark| !(mark == "-" && others.contains(&"+"))) {
        let row = sheet.fields[column].cells.iter().position(|cell| cell == *mark).unwrap_or(0);
        let complaint = "is taken for a class. If it stands for no value, empty those cells";
        console::alert(format!("warning: {}", sheet.fault(row, column, complaint)));
    }
    marks.into_iter().map(String::from).collect()
}

/// Each distinct cell's label, if it is one. Of the marks for no value, only the `classes` are.
fn labels_in(
    sheet: &Sheet,
    column: usize,
    levels: &Levels,
    classes: &[String],
) -> Vec<Option<String>> {
    let is_label = |name: &String| match sheet.has(ReaderFeature::MissingTextTargets) {
        true => !numbers::is_missing(name) || classes.contains(name),
        false => !name.is_empty(),
    };
    category_names(sheet, column, levels)
        .into_iter()
        .map(|name| Some(name).filter(is_label))
        .collect()
}

fn read_classes(
    sheets: &[&Sheet],
    columns: &[usize],
    source: String,
) -> Result<(Classes, Vec<Vec<f64>>)> {
    let (training, both) = (sheets[0], || sheets.iter().zip(columns));
    let all_levels = both().map(|(sheet, &column)| Ok(sheet.cells(column)?.levels()));
    let all_levels = all_levels.collect::<Result<Vec<_>>>()?;
    if training.has(ReaderFeature::GarbledTargetCheck)
        && let Some(garbled) = training.garbled_value(columns[0], &all_levels[0])
    {
        bail!(garbled);
    }
    let marks = training.has(ReaderFeature::MissingTextTargets);
    let marks = marks.then(|| marks_that_are_classes(training, columns[0], &all_levels[0]));
    let labelled =
        |((sheet, &column), levels): ((&&Sheet, &usize), _)| -> (Vec<usize>, Vec<String>) {
            let labels = labels_in(sheet, column, levels, marks.as_deref().unwrap_or_default());
            labels.into_iter().enumerate().filter_map(|(level, name)| Some((level, name?))).unzip()
        };
    let (places, names): (Vec<_>, Vec<_>) = both().zip(&all_levels).map(labelled).unzip();
    ensure!(!names[0].is_empty(), "{source}: it is empty. Choose another data.target");
    let classes = Classes::of([&names[0], &names[1..].concat()], source, training.dialect.version)?;
    let mut labels = Vec::new();
    for (at, levels) in all_levels.iter().enumerate() {
        let place = |name: usize| {
            let row = levels.codes.iter().position(|&code| code as usize == places[at][name]);
            sheets[at].place(row.unwrap_or(0))
        };
        let mut indices = vec![f64::NAN; levels.distinct.len()];
        for (&level, index) in places[at].iter().zip(classes.indices(&names[at], place)?) {
            indices[level] = index;
        }
        labels.push(levels.codes.iter().map(|&code| indices[code as usize]).collect());
    }
    Ok((classes, labels))
}

/// The rows that have a label. The others get a note.
pub(crate) fn labelled_rows(sheet: &Sheet, labels: &[f64]) -> Result<Vec<usize>> {
    let (others, rows): (Vec<_>, Vec<_>) = (0..labels.len()).partition(|&row| labels[row].is_nan());
    ensure!(!rows.is_empty(), "{}: no row has a target. Check data.target", sheet.source);
    if let Some(&first) = others.first() {
        let (place, count) = (sheet.place(first), others.len());
        console::note(format!("note: {place}: a row with no target is left out ({count} in all)"));
    }
    Ok(rows)
}

/// A new file's labels for a model with these `classes`. A number is spelled as a class's name is.
pub(crate) fn spelled(
    sheet: &Sheet,
    column: usize,
    classes: &[String],
) -> Result<Vec<Option<String>>> {
    let levels = sheet.cells(column)?.levels();
    let (known, labels) = (
        HashSet::<_>::from_iter(classes.iter().map(String::as_str)),
        labels_in(sheet, column, &levels, classes),
    );
    let is_numeric = sheet.has_only_numbers(column);
    let values = is_numeric.then(|| sheet.numbers(column, "Fix the cell")).transpose()?;
    let keeps_spelling = sheet.has(ReaderFeature::CodesAsSpelt) && !classes.is_empty();
    let label = |(row, &code): (usize, &u32)| {
        let (cell, label) = (&levels.distinct[code as usize], &labels[code as usize]);
        match &values {
            _ if keeps_spelling && known.contains(&**cell) => Some(cell.to_string()),
            Some(values) if !(keeps_spelling && label.as_deref().is_some_and(is_code)) => {
                (!values[row].is_nan()).then(|| class_name(values[row]))
            }
            _ => label.clone(),
        }
    };
    Ok(levels.codes.iter().enumerate().map(label).collect())
}

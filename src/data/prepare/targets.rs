//! A table's target column as labels.

use anyhow::{Result, bail, ensure};

use super::labels::{Goal, Tested};
use super::spelling::{category, class_name};
use crate::data::formats::tabular::sheet::{Declared, Sheet};
use crate::data::{Classes, Labels, ReaderFeature};
use crate::io::console;
use crate::io::message::quote;

/// The labels in the column `name` of each sheet, with NaN for a row that has none. The first sheet
/// is the training one.
pub(crate) fn read(
    sheets: &[&Sheet],
    name: &str,
    task: Option<Goal>,
) -> Result<(Labels, Vec<Vec<f64>>)> {
    let (training, version) = (sheets[0], sheets[0].dialect.version);
    let source = format!("{}, column {}", training.source, quote(name));
    let columns = sheets.iter().map(|sheet| sheet.find(name)).collect::<Result<Vec<_>>>()?;
    let field = &training.fields[columns[0]];
    let goal = task.or((field.declared == Declared::Categories).then_some(Goal::Classification));
    let is_numeric = match goal {
        Some(Goal::Classification) => field.survey().texts == 0,
        Some(Goal::Regression) => true,
        None => field.survey().is_numeric(),
    };
    if is_numeric {
        let fix = "Fix the cell, or if the targets are classes, set data.task to classification";
        let of = |(sheet, &column): (&&Sheet, _)| Ok(sheet.numbers(column, fix)?.into_owned());
        let labels = sheets.iter().zip(&columns).map(of).collect::<Result<Vec<_>>>()?;
        let held_out = sheets
            .iter()
            .zip(&labels)
            .skip(1)
            .filter(|_| version.has(ReaderFeature::ClassesFromTraining));
        let tested = held_out
            .map(|(sheet, labels)| Tested { labels, place: Box::new(|row| sheet.place(row)) });
        return Ok((Labels::numbers(goal, source, &labels[0], tested), labels));
    }
    let cells =
        sheets.iter().zip(&columns).map(|(sheet, &column)| Ok(sheet.cells(column)?.levels()));
    let all_levels = cells.collect::<Result<Vec<_>>>()?;
    if version.has(ReaderFeature::GarbledTargetCheck)
        && let Some(garbled) = training.garbled_value(columns[0], &all_levels[0])
    {
        bail!(garbled);
    }
    let names = Vec::from_iter(all_levels.iter().map(|levels| {
        Vec::from_iter(
            levels.distinct.iter().filter(|cell| !cell.is_empty()).map(|cell| category(cell)),
        )
    }));
    ensure!(!names[0].is_empty(), "{source}: it is empty. Choose another data.target");
    let classes = Classes::of([&names[0], &names[1..].concat()], source, version)?;
    let mut labels = Vec::new();
    for ((sheet, levels), names) in sheets.iter().zip(&all_levels).zip(&names) {
        let empty = levels.distinct.iter().position(|cell| cell.is_empty());
        let place = |at: usize| {
            let level = at + usize::from(empty.is_some_and(|empty| empty <= at));
            sheet.place(levels.codes.iter().position(|&code| code as usize == level).unwrap_or(0))
        };
        let mut indices = classes.indices(names, place)?;
        empty.into_iter().for_each(|empty| indices.insert(empty, f64::NAN));
        labels.push(levels.codes.iter().map(|&code| indices[code as usize]).collect());
    }
    Ok((Labels::Named(classes.names), labels))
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

/// A new file's labels for a trained model. A number is spelled as a class's name is.
pub(crate) fn spelled(sheet: &Sheet, column: usize) -> Result<Vec<Option<String>>> {
    if sheet.fields[column].survey().texts == 0 {
        let labels = sheet.numbers(column, "Fix the cell")?;
        return Ok(labels
            .iter()
            .map(|&label| (!label.is_nan()).then(|| class_name(label)))
            .collect());
    }
    Ok(sheet
        .cells(column)?
        .iter()
        .map(|cell| (!cell.is_empty()).then(|| category(&cell)))
        .collect())
}

//! What each column is taken for, and the features that it becomes.

use std::collections::{BTreeSet, HashMap};

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::spelling::{category, warn_of_look_alikes};
use crate::console;
use crate::data::Table;
use crate::data::formats::csv::numbers;
use crate::data::formats::csv::sheet::Sheet;
use crate::text::quote;

const MAX_CATEGORIES: usize = 100_000;
/// Text with more values than this, most of them in one row only, is names or ids.
const FEW_CATEGORIES: usize = 20;
const NOT_A_NUMBER: &str =
    "Fix or empty the cell, or list the column in data.categorical or data.ignore";

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(untagged)]
pub(crate) enum Column {
    /// One feature, which is `fill` where the cell is empty.
    Number { name: String, fill: f64 },
    /// A feature for each category: 1 for the row's own, and otherwise 0.
    Categorical { name: String, categories: Vec<String> },
}

impl Column {
    /// Learns a column from the training `rows`. `None` is one that is left out, with a note.
    pub(crate) fn fit(
        sheet: &Sheet,
        column: usize,
        rows: &[usize],
        is_listed_as_categorical: bool,
    ) -> Result<Option<Self>> {
        let (name, shown) = (sheet.header[column].clone(), sheet.path.display());
        let leave_out = |reason: &str| {
            let which = if name.is_empty() { (column + 1).to_string() } else { quote(&name) };
            console::note(format!("note: {shown}: column {which} is left out: {reason}"));
            Ok(None)
        };
        // pandas and R write row numbers under no name, and pandas reads that back as this one.
        if name.is_empty() || name.starts_with("Unnamed: ") {
            return leave_out("it has no name");
        }
        sheet.find(&name)?;
        if rows.iter().all(|&row| numbers::is_missing(sheet.cell(row, column))) {
            return leave_out("it is empty");
        }
        if sheet.survey(column).is_numeric() && !is_listed_as_categorical {
            let values = sheet.numbers(column, NOT_A_NUMBER)?;
            let known = Vec::from_iter(rows.iter().filter_map(|&row| values[row]));
            let fill = known.iter().map(|value| value / known.len() as f64).sum();
            return Ok(Some(Self::Number { name, fill }));
        }
        let categories =
            BTreeSet::from_iter(rows.iter().map(|&row| category(sheet.cell(row, column))));
        let count = categories.len();
        if count > FEW_CATEGORIES.max(rows.len() / 2) && !is_listed_as_categorical {
            return leave_out(
                "its text differs in most rows. To use it, list it in data.categorical",
            );
        }
        ensure!(
            count <= MAX_CATEGORIES,
            "{shown}: column {} has {count} categories, over the limit of {MAX_CATEGORIES}. List \
             it in data.ignore",
            quote(&name)
        );
        let source = format!("{shown}, column {}", quote(&name));
        let categories = Vec::from_iter(categories);
        warn_of_look_alikes(&categories, &source);
        Ok(Some(Self::Categorical { name, categories }))
    }

    pub fn name(&self) -> &str {
        let (Self::Number { name, .. } | Self::Categorical { name, .. }) = self;
        name
    }

    pub fn features(&self) -> usize {
        match self {
            Self::Number { .. } => 1,
            Self::Categorical { categories, .. } => categories.len(),
        }
    }

    /// For each row, which of this column's features is not 0, and its value.
    fn entries(&self, sheet: &Sheet) -> Result<Vec<Option<(usize, f64)>>> {
        let column = sheet.find(self.name())?;
        let (entries, odd_rows, treatment): (Vec<_>, Vec<_>, _) = match self {
            Self::Number { fill, .. } => {
                let values = sheet.numbers(column, "Fix or empty the cell")?;
                let empty = (0..values.len()).filter(|&row| values[row].is_none()).collect();
                let entries = values.iter().map(|value| Some((0, value.unwrap_or(*fill))));
                (entries.collect(), empty, "a missing number is taken as the training mean")
            }
            Self::Categorical { categories, .. } => {
                // A spreadsheet saves `true` as `TRUE`. The exact spellings come last, and so win.
                let lowered = categories.iter().map(|name| name.to_lowercase()).zip(0..);
                let indices: HashMap<_, usize> =
                    lowered.chain(categories.iter().cloned().zip(0..)).collect();
                let entry = |row| {
                    let name = category(sheet.cell(row, column));
                    let index = indices.get(&name).or_else(|| indices.get(&name.to_lowercase()));
                    index.map(|&index| (index, 1.0))
                };
                let entries = Vec::from_iter((0..sheet.rows()).map(entry));
                let unseen = (0..entries.len()).filter(|&row| entries[row].is_none()).collect();
                (entries, unseen, "a category that training lacks counts as none")
            }
        };
        if let Some(&first) = odd_rows.first() {
            let (place, name, count) = (sheet.place(first), quote(self.name()), odd_rows.len());
            console::note(format!("note: {place}, column {name}: {treatment} ({count} in all)"));
        }
        Ok(entries)
    }
}

/// Every row of `sheet` as features, labelled 0.
pub(crate) fn encode(sheet: &Sheet, columns: &[Column]) -> Result<Table> {
    let (mut width, mut parts) = (0, Vec::new());
    for column in columns {
        parts.push((width, column.entries(sheet)?));
        width += column.features();
    }
    let mut table = Table::empty(&sheet.path).with_width(width);
    for (row, &line) in sheet.lines.iter().enumerate() {
        let entries = parts.iter().filter_map(|(start, entries)| {
            entries[row].map(|(feature, value)| (start + feature, value))
        });
        table.push(0.0, entries, line);
    }
    Ok(table)
}

//! The features that a table's columns become.

use std::borrow::Cow;
use std::cell::LazyCell;
use std::collections::{HashMap, HashSet};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::calendar::Part;
use super::sentences::{Features, Vocabulary};
use super::spelling::{Respellings, by_value, category_names};
use crate::data::formats::tabular::dates::DateOrder;
use crate::data::formats::tabular::numbers::is_missing;
use crate::data::formats::tabular::sheet::Sheet;
use crate::data::formats::tabular::units::Unit;
use crate::data::{ReaderFeature, Table};
use crate::device::threads;
use crate::io::console;
use crate::io::message::quote;

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(untagged)]
pub(crate) enum Column {
    /// One feature, which is `fill` where the cell is empty. With a `flag`, a second is 1 there.
    Number {
        name: String,
        fill: f64,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        flag: bool,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        unit: Option<Unit>,
    },
    /// A feature for each category: 1 for the row's own, and otherwise 0.
    Categorical { name: String, categories: Vec<String> },
    /// The features of each part. `origin` is in seconds since 1970.
    Time { name: String, parts: Vec<Part>, origin: f64, date_order: Option<DateOrder> },
    /// A feature for each term.
    Text { name: String, vocabulary: Vocabulary },
}

/// A column's cells as they were understood.
enum Values<'a> {
    /// Or times. NaN is an empty cell.
    Numbers(Cow<'a, [f64]>),
    /// Each row's place among the distinct cells, and the category of each of those.
    Categories(Vec<u32>, Vec<Option<usize>>),
    /// The same, with each distinct cell's features.
    Texts(Vec<u32>, Vec<Features>),
}

impl Column {
    pub fn name(&self) -> &str {
        let (Self::Number { name, .. }
        | Self::Categorical { name, .. }
        | Self::Time { name, .. }
        | Self::Text { name, .. }) = self;
        name
    }

    pub fn features(&self) -> usize {
        match self {
            Self::Number { flag, .. } => 1 + usize::from(*flag),
            Self::Categorical { categories, .. } => categories.len(),
            Self::Time { parts, .. } => parts.iter().map(|part| part.features()).sum(),
            Self::Text { vocabulary, .. } => vocabulary.features(),
        }
    }

    /// For each feature, whether it has a unit, which standardising takes away.
    pub fn have_units(&self) -> impl Iterator<Item = bool> {
        let first_has = match self {
            Self::Number { .. } => true,
            Self::Categorical { .. } | Self::Text { .. } => false,
            Self::Time { parts, .. } => parts.first() == Some(&Part::Time),
        };
        (0..self.features()).map(move |feature| first_has && feature == 0)
    }

    fn values<'a>(&self, sheet: &'a Sheet) -> Result<Values<'a>> {
        let column = sheet.find(self.name())?;
        Ok(match self {
            Self::Number { .. } => Values::Numbers(sheet.numbers(column, "Fix or empty the cell")?),
            Self::Time { parts, date_order, .. } => {
                Values::Numbers(sheet.times(column, parts.contains(&Part::Time), *date_order)?)
            }
            Self::Text { vocabulary, .. } => {
                let levels = sheet.cells(column)?.levels();
                Values::Texts(levels.codes, vocabulary.encode(&levels.distinct))
            }
            Self::Categorical { categories, .. } => {
                // A spreadsheet saves `true` as `TRUE`. The exact spellings come last, and so win.
                let lowered = categories.iter().map(|name| name.to_lowercase()).zip(0..);
                let indices: HashMap<_, usize> =
                    lowered.chain(categories.iter().cloned().zip(0..)).collect();
                let respellings = LazyCell::new(|| Respellings::of(categories));
                let levels = sheet.cells(column)?.levels();
                let names = category_names(sheet, column, &levels);
                let own = LazyCell::new(|| HashSet::<_>::from_iter(&names));
                let index = |(cell, name): (&Cow<str>, &String)| {
                    // A file with both `1.1` and `1.10` means two things.
                    let is_another = |&index: &usize| {
                        by_value(name) == by_value(&categories[index])
                            && own.contains(&categories[index])
                    };
                    let respelled = || {
                        let index = respellings.find(name).filter(|index| !is_another(index));
                        index.filter(|_| sheet.has(ReaderFeature::RespelledCategories))
                    };
                    let is_empty = is_missing(cell) && sheet.has(ReaderFeature::MarksAsEmpty);
                    let index = indices.get(&**cell).or_else(|| indices.get(name));
                    let index = index.or_else(|| indices.get(&name.to_lowercase())).copied();
                    index
                        .or_else(respelled)
                        .or_else(|| indices.get("").copied().filter(|_| is_empty))
                };
                let indices = levels.distinct.iter().zip(&names).map(index).collect();
                Values::Categories(levels.codes, indices)
            }
        })
    }

    /// Gives `put` each feature of a row that may not be 0.
    fn encode(&self, values: &Values, row: usize, mut put: impl FnMut(usize, f64)) {
        match (self, values) {
            (Self::Number { fill, flag, .. }, Values::Numbers(values)) => {
                put(0, if values[row].is_nan() { *fill } else { values[row] });
                if *flag && values[row].is_nan() {
                    put(1, 1.0);
                }
            }
            (Self::Time { parts, origin, .. }, Values::Numbers(times)) => {
                let mut start = 0;
                for part in parts {
                    part.encode(times[row], *origin, |feature, value| put(start + feature, value));
                    start += part.features();
                }
            }
            (_, Values::Texts(codes, texts)) => {
                texts[codes[row] as usize]
                    .iter()
                    .for_each(|&(term, weight)| put(term as usize, weight.into()));
            }
            (_, values) => values.category(row).into_iter().for_each(|feature| put(feature, 1.0)),
        }
    }
}

/// Makes numbers of another file's cells, in the `columns` that had units in training.
pub(crate) fn convert_amounts(sheet: &mut Sheet, columns: &[Column]) -> Result<()> {
    for column in columns {
        if let Column::Number { name, unit: Some(unit), .. } = column {
            sheet.convert(sheet.find(name)?, unit)?;
        }
    }
    Ok(())
}

impl Values<'_> {
    fn category(&self, row: usize) -> Option<usize> {
        let Self::Categories(codes, categories) = self else { return None };
        categories[codes[row] as usize]
    }

    fn is_unknown(&self, row: usize) -> bool {
        match self {
            Self::Numbers(values) => values[row].is_nan(),
            Self::Texts(codes, texts) => texts[codes[row] as usize].is_empty(),
            Self::Categories(..) => self.category(row).is_none(),
        }
    }
}

/// Turns a sheet's rows into features.
pub(crate) struct Encoder<'a> {
    sheet: &'a Sheet,
    columns: &'a [Column],
    values: Vec<Values<'a>>,
}

impl<'a> Encoder<'a> {
    pub fn new(sheet: &'a Sheet, columns: &'a [Column]) -> Result<Self> {
        let values = threads::map(columns, |column| column.values(sheet));
        Ok(Self { sheet, columns, values: values.into_iter().collect::<Result<_>>()? })
    }

    /// Notes the cells that the features say nothing of.
    pub fn noted(self) -> Self {
        for (column, values) in self.columns.iter().zip(&self.values) {
            let mut rows = (0..self.sheet.rows()).filter(|&row| values.is_unknown(row));
            let Some(first) = rows.next() else { continue };
            let treatment = match column {
                Column::Number { flag: true, .. } => continue,
                Column::Number { .. } => "a missing number is taken as the training mean",
                Column::Time { .. } => "a missing time is taken as the training mean",
                Column::Categorical { .. } => "a category that training lacks counts as none",
                Column::Text { .. } => "a text with no term that training has counts as empty",
            };
            let (place, name, count) =
                (self.sheet.place(first), quote(column.name()), 1 + rows.count());
            console::note(format!("note: {place}, column {name}: {treatment} ({count} in all)"));
        }
        self
    }

    pub fn table(
        &self,
        rows: impl IntoIterator<Item = usize>,
        label: impl Fn(usize) -> f64,
    ) -> Table {
        let widths = Vec::from_iter(self.columns.iter().map(Column::features));
        let mut table = Table::empty(&self.sheet.path).with_width(widths.iter().sum());
        table.unit = self.sheet.unit;
        let mut entries = Vec::new();
        for row in rows {
            let mut start = 0;
            for ((column, values), width) in self.columns.iter().zip(&self.values).zip(&widths) {
                column.encode(values, row, |feature, value| entries.push((start + feature, value)));
                start += width;
            }
            table.push_numbered(row, label(row), entries.drain(..), self.sheet.lines[row]);
        }
        table
    }
}

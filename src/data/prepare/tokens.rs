//! Samples as whole numbers, for a network that looks them up. Only the network shows that they are
//! tokens and not counts, so this undoes the scaling that they got when they were read.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Result, bail};

use super::preprocessing::Form;
use crate::data::{Data, Images, Input, Samples, Scaling, Splits, Table, Text};
use crate::io::console::short;

/// Past this, undoing a scaling is no longer exact. No embedding is as large.
const LARGEST: f64 = 1e9;
/// Rows of so few tokens are often ids of different things, each with its own range.
const MAX_FIELDS: usize = 16;

impl Data {
    /// So many training samples from all over the set, repeated if it has fewer.
    pub fn examples(&self, count: usize) -> Self {
        fn spread<T: Samples>(all: &T, count: usize) -> Splits<T> {
            let rows = Vec::from_iter((0..count).map(|at| at * all.count() / count));
            Splits::training_only(all.select(&rows))
        }
        match self {
            Self::Images { splits, .. } => {
                Self::Images { splits: spread(&splits.train, count), augment: false }
            }
            Self::Table(splits) => Self::Table(spread(&splits.train, count)),
            Self::Text { splits, .. } => {
                let text = Text::repeating(&splits.train.bytes, splits.train.context, count);
                Self::Text { splits: Splits::training_only(text), augment: false }
            }
            Self::Ratings(_) => self.clone(),
        }
    }

    /// Makes the samples tokens, and `input` say so. After an error the samples are as they were.
    pub fn make_tokens(&mut self, input: &mut Input) -> Result<()> {
        let splits = match self {
            Self::Table(splits) => splits.as_ref().try_map(|table| unscaled(table, input))?,
            Self::Images { splits, .. } if matches!(input.form, Form::Arrays { .. }) => {
                let input = &Input { scaling: Scaling::none(), ..input.clone() };
                splits.as_ref().try_map(|arrays| unscaled(&as_rows(arrays), input))?
            }
            Self::Text { .. } => return Ok(()),
            _ => bail!("the data is pixels or ratings, and no tokens"),
        };
        let largest = splits.iter().flat_map(values).fold(0.0, f64::max);
        input.tokens.get_or_insert(largest as usize + 1);
        (input.scaling, *self) = (Scaling::none(), Self::Table(splits));
        Ok(())
    }

    /// For an embedding of `count` tokens.
    pub fn check_tokens_fit(&self, count: usize) -> Result<()> {
        let is_outside = |value: f64| !(0.0..count as f64).contains(&value);
        let Self::Table(splits) = self else { return Ok(()) };
        for table in splits.iter() {
            for row in 0..table.count() {
                if let Some((_, token)) = table.row(row).find(|&(_, value)| is_outside(value)) {
                    bail!(
                        "{}: the token {token} is outside the embedding's 0 to {}. Change it, or \
                         train with a larger `tokens`",
                        place(table, row),
                        count - 1
                    );
                }
            }
        }
        Ok(())
    }

    /// The rows of any split with the least and the largest tokens, which test an embedding's size.
    pub fn extreme_tokens(&self) -> Option<Self> {
        let Self::Table(splits) = self else { return None };
        let width = splits.train.width;
        let fields = if width <= MAX_FIELDS { width } else { 1 };
        let mut extremes = Table::empty(splits.train.path()).with_width(width);
        extremes.unit = splits.train.unit;
        for table in splits.iter() {
            let mut found = vec![[(0.0, 0); 2]; fields];
            for row in 0..table.count() {
                for (column, value) in table.row(row) {
                    let [least, largest] = &mut found[column % fields];
                    *least = if value < least.0 { (value, row) } else { *least };
                    *largest = if value > largest.0 { (value, row) } else { *largest };
                }
            }
            for row in BTreeSet::from_iter(found.as_flattened().iter().map(|&(_, row)| row)) {
                extremes.push(table.labels[row], table.row(row), table.line(row));
            }
        }
        Some(Self::Table(Splits::training_only(extremes)))
    }
}

fn values(table: &Table) -> impl Iterator<Item = f64> {
    (0..table.count()).flat_map(|row| table.row(row)).map(|(_, value)| value)
}

fn place(table: &Table, row: usize) -> String {
    if table.path().as_os_str().is_empty() {
        "an array of the data".into()
    } else {
        table.place(row)
    }
}

fn unscaled(table: &Table, input: &Input) -> Result<Table> {
    let Scaling { mean, factor } = input.scaling.repeated(table.width);
    // A constant column's factor is 0.
    let original = |column: usize, value: f64| {
        mean[column] + if value == 0.0 { 0.0 } else { value / factor[column] }
    };
    for row in 0..table.count() {
        let mut values = table.row(row).map(|(column, value)| original(column, value));
        let is_token = |value: f64| value.abs() <= LARGEST && (value - value.round()).abs() < 1e-5;
        if let Some(value) = values.find(|&value| !is_token(value)) {
            let place = place(table, row);
            bail!("{place}: {} is no token, which is a whole number up to 1e9", short(value));
        }
    }
    Ok(table.clone().map_values(|column, value| original(column, value).round()))
}

fn as_rows(arrays: &Images) -> Table {
    let mut table = Table::empty(Path::new("")).with_width(arrays.shape.iter().product());
    for (row, &label) in arrays.labels.iter().enumerate() {
        table.push(label, arrays.values(row).enumerate(), 0);
    }
    table
}

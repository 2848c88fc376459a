//! Random data, for the papers' experiments that use no real set.

use std::path::Path;

use anyhow::{Result, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::data::Table;
use crate::data::samples::table::MAX_DENSE_ENTRIES;
use crate::random::{Purpose, Random};
use crate::yaml::number::{share, size, small_count};

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub(crate) struct GaussianOptions {
    /// Rows; the first half is labelled 0 and the rest 1
    #[serde(deserialize_with = "size")]
    samples: usize,
    /// Columns
    #[serde(deserialize_with = "size")]
    features: usize,
    /// The data's own seed, so that every run sees the same rows
    seed: u64,
}

impl Default for GaussianOptions {
    fn default() -> Self {
        Self { samples: 10, features: 10, seed: 0 }
    }
}

impl GaussianOptions {
    pub(crate) fn generate(&self) -> Result<Table> {
        check_size(self.samples, self.features)?;
        let mut random = Random::new(self.seed, Purpose::Data);
        let mut table = Table::empty(Path::new("the gaussian data"));
        for row in 0..self.samples {
            let entries = (0..self.features).map(|column| (column, random.normal()));
            table.push(f64::from(row >= self.samples / 2), entries, row + 1);
        }
        Ok(table)
    }
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub(crate) struct LowRankOptions {
    /// Rows, or users
    #[serde(deserialize_with = "size")]
    rows: usize,
    /// Columns, or items
    #[serde(deserialize_with = "size")]
    columns: usize,
    /// The rank of the whole matrix
    #[serde(deserialize_with = "small_count")]
    rank: usize,
    /// The chance that an entry is observed
    #[serde(deserialize_with = "share")]
    observed: f64,
    /// The data's own seed, so that every run sees the same matrix
    seed: u64,
}

impl Default for LowRankOptions {
    fn default() -> Self {
        Self { rows: 30, columns: 30, rank: 5, observed: 0.5, seed: 0 }
    }
}

impl LowRankOptions {
    /// Entries of UVᵀ, for Gaussian U and V.
    pub(crate) fn generate(&self) -> Result<Table> {
        check_size(self.rows.max(self.rank), self.columns)?;
        let mut random = Random::new(self.seed, Purpose::Data);
        let factor = |random: &mut Random| Vec::from_iter((0..self.rank).map(|_| random.normal()));
        let items = Vec::from_iter((0..self.columns).map(|_| factor(&mut random)));
        let mut table = Table::empty(Path::new("the low-rank data"));
        table.width = self.columns;
        for row in 0..self.rows {
            let user = factor(&mut random);
            let rating = |item: &[f64]| item.iter().zip(&user).map(|(a, b)| a * b).sum();
            let observed = items.iter().enumerate().filter(|_| random.uniform() < self.observed);
            table.push(0.0, observed.map(|(column, item)| (column, rating(item))), row + 1);
        }
        Ok(table)
    }
}

fn check_size(rows: usize, columns: usize) -> Result<()> {
    ensure!(
        rows * columns <= MAX_DENSE_ENTRIES,
        "data: {rows} × {columns} entries are over the limit of {MAX_DENSE_ENTRIES}. Ask for fewer"
    );
    Ok(())
}

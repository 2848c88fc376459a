//! Random data, for the papers' experiments that use no real set.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::data::Table;
use crate::data::samples::table::MAX_DENSE_ENTRIES;
use crate::math::random::{Purpose, Random};
use crate::yaml::number::{share, size, small_count};
use crate::yaml::options;

options! {
    pub(crate) struct GaussianOptions {
        /// Rows; the first half is labelled 0 and the rest 1
        samples: usize = 10, "size";
        /// Columns
        features: usize = 10, "size";
        /// The data's own seed, so that every run sees the same rows
        seed: u64 = 0;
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

options! {
    pub(crate) struct LowRankOptions {
        /// Rows, or users
        rows: usize = 30, "size";
        /// Columns, or items
        columns: usize = 30, "size";
        /// The rank of the whole matrix
        rank: usize = 5, "small_count";
        /// The chance that an entry is observed
        observed: f64 = 0.5, "share";
        /// The data's own seed, so that every run sees the same matrix
        seed: u64 = 0;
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

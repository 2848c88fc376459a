//! Standardising: an input is (value − mean)·factor.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::table::MAX_DENSE_ENTRIES;
use super::{Samples, Table};

/// With a single entry, it is every feature's.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Scaling {
    pub mean: Vec<f64>,
    pub factor: Vec<f64>,
}

impl Scaling {
    pub fn none() -> Self {
        Self { mean: vec![0.0], factor: vec![1.0] }
    }

    /// Gives the chosen columns mean 0 and deviation 1 on `train`. A constant one becomes 0.
    pub fn fit(train: &Table, is_chosen: impl Fn(usize) -> bool) -> Result<Self> {
        let count = train.count() as f64;
        let entries = || (0..train.count()).flat_map(|row| train.row(row));
        let (mut sums, mut zeros) = (vec![0.0; train.width], vec![count; train.width]);
        for (column, value) in entries() {
            sums[column] += value;
            zeros[column] -= 1.0;
        }
        let means = Vec::from_iter(sums.iter().map(|sum| sum / count));
        let mut squares = Vec::from_iter(zeros.iter().zip(&means).map(|(n, mean)| n * mean * mean));
        entries().for_each(|(column, value)| squares[column] += (value - means[column]).powi(2));
        ensure!(
            squares.iter().all(|sum| sum.is_finite()),
            "{}: its values are too large to standardise. Scale them down",
            train.path().display()
        );
        let of_column = |column: usize| match (squares[column] / count).sqrt() {
            _ if !is_chosen(column) => (0.0, 1.0),
            deviation if deviation > 1e-10 * means[column].abs() => {
                (means[column], 1.0 / deviation)
            }
            // The rounding of a constant column's mean must not be blown up into a feature.
            _ => (means[column], 0.0),
        };
        let (mean, factor) = (0..train.width).map(of_column).unzip();
        Ok(Self { mean, factor })
    }

    pub fn times(mut self, scale: Option<f64>) -> Self {
        self.factor.iter_mut().for_each(|factor| *factor *= scale.unwrap_or(1.0));
        self
    }

    /// The columns with a mean become dense, and the others stay sparse.
    pub fn apply(&self, table: Table) -> Result<Table> {
        if let ([0.0], [factor]) = (&self.mean[..], &self.factor[..]) {
            return Ok(table.scaled(*factor));
        }
        let shifted = Vec::from_iter((0..table.width).filter(|&column| self.mean[column] != 0.0));
        ensure!(
            table.count() * shifted.len() <= MAX_DENSE_ENTRIES,
            "{}: as dense rows it is over the limit of {MAX_DENSE_ENTRIES} entries. Set \
             data.standardize to false",
            table.path().display()
        );
        let mut scaled = Table::empty(table.path()).with_width(table.width);
        let mut entries = Vec::new();
        for row in 0..table.count() {
            entries.clear();
            entries.extend(table.row(row).chain(shifted.iter().map(|&column| (column, 0.0))));
            // Stable, so a stored value comes before the zero that stands in for it.
            entries.sort_by_key(|&(column, _)| column);
            entries.dedup_by_key(|&mut (column, _)| column);
            let scale =
                |&(at, value): &(usize, f64)| (at, (value - self.mean[at]) * self.factor[at]);
            scaled.push(table.labels[row], entries.iter().map(scale), table.line(row));
        }
        Ok(scaled)
    }
}

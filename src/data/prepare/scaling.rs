//! Standardising: an input is (value − mean)·factor.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use tch::Kind;

use crate::data::samples::summary;
use crate::data::samples::table::MAX_DENSE_ENTRIES;
use crate::data::{Images, Samples, Table};
use crate::io::console::short;

/// It repeats along a longer row. So a single entry is every feature's.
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
        Self::fit_repeating(train, train.width, is_chosen)
    }

    /// For rows that have the same `features` over and over, as a sequence's steps do.
    pub fn fit_repeating(
        train: &Table,
        features: usize,
        is_chosen: impl Fn(usize) -> bool,
    ) -> Result<Self> {
        let count = (train.count() * train.width.checked_div(features).unwrap_or(0)) as f64;
        let feature = |column: usize| if column < features { column } else { column % features };
        let entries = || {
            let all = (0..train.count()).flat_map(|row| train.row(row));
            all.map(|(column, value)| (feature(column), value))
        };
        let (mut sums, mut zeros) = (vec![0.0; features], vec![count; features]);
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
        let (mean, factor) = (0..features).map(of_column).unzip();
        Ok(Self { mean, factor })
    }

    /// Gives each channel mean 0 and deviation 1. A constant channel is only shifted.
    pub fn fit_channels(train: &Images) -> Self {
        let [channels, height, width] = train.shape;
        let (size, count) = (
            height * width * train.kind.elt_size_in_bytes(),
            (train.count() * height * width) as f64,
        );
        let of_channel = |channel: usize| {
            let plane = |row: usize| &train.pixels[row][channel * size..][..size];
            let (mean, variance) = if train.kind == Kind::Uint8 {
                let sums = (0..train.count()).map(|row| match train.summaries.get(row) {
                    Some(summary) => summary.channels[channel],
                    None => summary::sums(plane(row), train.kind),
                });
                let add = |[sum, squares]: [u64; 2], own: [f64; 2]| {
                    [sum + own[0] as u64, squares + own[1] as u64]
                };
                let [mean, square] = sums.fold([0; 2], add).map(|sum| sum as f64 / count);
                (mean, square - mean * mean)
            } else {
                let values =
                    || (0..train.count()).flat_map(|row| summary::values(plane(row), train.kind));
                let mean = values().sum::<f64>() / count;
                (mean, values().map(|value| (value - mean).powi(2)).sum::<f64>() / count)
            };
            (mean, if variance > 1e-20 * mean * mean { 1.0 / variance.sqrt() } else { 1.0 })
        };
        let (mean, factor) = (0..channels).map(of_channel).unzip();
        Self { mean, factor }
    }

    /// For a mean and a deviation that are given as shares of `white`: one, or one a channel.
    pub fn given_for(images: &Images, mean: &[f64], std: &[f64], white: f64) -> Result<Self> {
        let channels = images.shape[0];
        let in_pixels = |key: &str, values: &[f64]| {
            ensure!(
                [1, channels].contains(&values.len()),
                "data.{key} has {} values, and the images have {channels} channels. Give one, or \
                 one for each",
                values.len()
            );
            Ok(Vec::from_iter(values.iter().cycle().take(channels).map(|value| value * white)))
        };
        let (mean, std) = (in_pixels("mean", mean)?, in_pixels("std", std)?);
        // Taking 0 to 255 for 0 to 1 is the usual slip, and nothing later would show it.
        let own = Self::fit_channels(images);
        let size = |channel: usize| own.mean[channel].hypot(own.factor[channel].recip());
        let suits = |channel: usize| {
            (1.0 / 30.0..30.0).contains(&(size(channel) / mean[channel].hypot(std[channel])))
        };
        ensure!(
            (0..channels).any(suits),
            "data.mean and data.std are far from the images' own, which are {} and {} in the first \
             channel. Give them on that scale",
            short(own.mean[0] / white),
            short(own.factor[0].recip() / white)
        );
        Ok(Self { mean, factor: Vec::from_iter(std.iter().map(|std| std.recip())) })
    }

    pub fn times(mut self, scale: Option<f64>) -> Self {
        self.factor.iter_mut().for_each(|factor| *factor *= scale.unwrap_or(1.0));
        self
    }

    pub fn repeated(&self, width: usize) -> Self {
        let repeat = |values: &[f64]| values.iter().copied().cycle().take(width).collect();
        Self { mean: repeat(&self.mean), factor: repeat(&self.factor) }
    }

    /// The columns with a mean become dense, and the others stay sparse.
    pub fn apply(&self, table: Table) -> Result<Table> {
        if let ([0.0], [factor]) = (&self.mean[..], &self.factor[..]) {
            return Ok(table.scaled(*factor));
        }
        if self.mean.len() < table.width {
            return self.repeated(table.width).apply(table);
        }
        let shifted = Vec::from_iter((0..table.width).filter(|&column| self.mean[column] != 0.0));
        let scale = |column: usize, value: f64| (value - self.mean[column]) * self.factor[column];
        let entries = (0..table.count()).flat_map(|row| table.row(row));
        if entries.filter(|&(column, _)| self.mean[column] != 0.0).count()
            == table.count() * shifted.len()
        {
            return Ok(table.map_values(scale));
        }
        ensure!(
            table.count() * shifted.len() <= MAX_DENSE_ENTRIES,
            "{}: as dense rows it is over the limit of {MAX_DENSE_ENTRIES} entries. Set \
             data.standardize to false",
            table.path().display()
        );
        let mut scaled = Table::empty(table.path()).with_width(table.width);
        scaled.unit = table.unit;
        let mut entries = Vec::new();
        for row in 0..table.count() {
            entries.clear();
            entries.extend(table.row(row).chain(shifted.iter().map(|&column| (column, 0.0))));
            // Stable, so a stored value comes before the zero that stands in for it.
            entries.sort_by_key(|&(column, _)| column);
            entries.dedup_by_key(|&mut (column, _)| column);
            let entries = entries.iter().map(|&(column, value)| (column, scale(column, value)));
            scaled.push(table.labels[row], entries, table.line(row));
        }
        Ok(scaled)
    }
}

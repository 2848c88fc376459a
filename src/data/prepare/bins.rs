//! The piecewise-linear encoding of numbers, from Gorishniy et al., "On Embeddings for Numerical
//! Features in Tabular Deep Learning". A number keeps its place, and gains an input for each bin
//! between its quantiles, which rises across that bin and is flat elsewhere.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::data::{Samples, Table};
use crate::device::threads;

const MAX_INPUTS: usize = 1_000_000;
/// With fewer rows the bins' inputs are smaller, so that a network leans to the plain numbers.
const ROWS_FOR_FULL_HEIGHT: f64 = 3000.0;
/// A number is held within so many deviations of its mean. At 5, a long-tailed table lost much.
const MAX_DEVIATIONS: f64 = 20.0;

/// Input i of the network is (clamp(x\[`feature`\], `low`, `high`) − `mean`)·`factor`, each at i.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(crate) struct Bins {
    pub feature: Vec<usize>,
    pub low: Vec<f64>,
    pub high: Vec<f64>,
    pub mean: Vec<f64>,
    pub factor: Vec<f64>,
}

/// A feature's distinct values in rising order, each with its number of rows.
type Counts = Vec<(f64, f64)>;

/// A term of free text counts as being 0 or 1.
fn counts_by_feature(table: &Table, is_term: impl Fn(usize) -> bool) -> Vec<Counts> {
    let mut columns = vec![Vec::new(); table.width];
    (0..table.count()).flat_map(|row| table.row(row)).for_each(|(at, value)| match is_term(at) {
        true => columns[at].resize(1, 1.0),
        false => columns[at].push(value),
    });
    threads::map(columns, |mut values: Vec<f64>| {
        let zeros = table.count() - values.len();
        values.extend((zeros > 0).then_some(0.0));
        values.sort_unstable_by(f64::total_cmp);
        let count =
            |same: &[f64]| same.len() + if same[0] == 0.0 { zeros.saturating_sub(1) } else { 0 };
        values.chunk_by(|a, b| a == b).map(|same| (same[0], count(same) as f64)).collect()
    })
}

/// The edges of at most so many `bins` with about as many rows in each. A value that many rows
/// share counts for one bin, or a column that is mostly 0 would have no bins left for the rest.
fn edges(counts: &Counts, bins: usize) -> Vec<f64> {
    if counts.len() <= bins + 1 {
        return counts.iter().map(|&(value, _)| value).collect();
    }
    let rows_a_bin =
        |most: f64| counts.iter().map(|(_, rows)| rows.min(most)).sum::<f64>() / bins as f64;
    let most = (0..20).fold(f64::INFINITY, |most, _| rows_a_bin(most));
    let (size, mut passed, mut edges) = (rows_a_bin(most), 0.0, vec![counts[0].0]);
    for &(value, rows) in counts {
        passed += rows.min(most);
        if passed >= size * edges.len() as f64 && edges.len() < bins && value > counts[0].0 {
            edges.push(value);
        }
    }
    edges.push(counts[counts.len() - 1].0);
    edges.dedup();
    edges
}

impl Bins {
    /// With at most so many `bins` for each feature that has more than two values in `train`.
    pub fn fit(train: &Table, bins: usize, is_term: impl Fn(usize) -> bool) -> Result<Self> {
        let (mut all, rows) = (Self::default(), train.count() as f64);
        let height = (rows / ROWS_FOR_FULL_HEIGHT).sqrt().min(1.0);
        for (feature, counts) in counts_by_feature(train, is_term).iter().enumerate() {
            let mean_of = |of: &dyn Fn(f64) -> f64| {
                counts.iter().map(|&(value, count)| of(value) * count).sum::<f64>() / rows
            };
            let (least, largest) = (counts[0].0, counts[counts.len() - 1].0);
            if counts.len() <= 2 {
                all.push(feature, [least, largest], 0.0, 1.0);
                continue;
            }
            let mean = mean_of(&|value| value);
            let deviation = mean_of(&|value| (value - mean).powi(2)).sqrt();
            ensure!(
                deviation.is_normal(),
                "its numbers are too large or small. Set data.standardize to true"
            );
            let reach = MAX_DEVIATIONS * deviation;
            all.push(feature, [mean - reach, mean + reach], mean, deviation.recip());
            for bin in edges(counts, bins).windows(2) {
                let (low, high) = (bin[0], bin[1]);
                // Values that differ only by rounding make no bin.
                if high - low > 1e-12 * deviation {
                    let mean = mean_of(&|value| value.clamp(low, high));
                    all.push(feature, [low, high], mean, height / (high - low));
                }
            }
        }
        ensure!(
            all.inputs() <= MAX_INPUTS,
            "it gives {} inputs, over the limit of {MAX_INPUTS}. Lower it, or remove it",
            all.inputs()
        );
        Ok(all)
    }

    /// How many of the features would get bins.
    pub fn numbers_in(train: &Table, is_term: impl Fn(usize) -> bool) -> usize {
        counts_by_feature(train, is_term).iter().filter(|counts| counts.len() > 2).count()
    }

    fn push(&mut self, feature: usize, [low, high]: [f64; 2], mean: f64, factor: f64) {
        self.feature.push(feature);
        self.low.push(low);
        self.high.push(high);
        self.mean.push(mean);
        self.factor.push(factor);
    }

    pub fn inputs(&self) -> usize {
        self.feature.len()
    }

    /// That is the feature itself, and its bins follow.
    pub fn first_input_of(&self, feature: usize) -> usize {
        self.feature.partition_point(|&other| other < feature)
    }

    /// Those whose 0 gives an input that isn't, some of them several times.
    pub fn features_that_shift_zero(&self) -> impl Iterator<Item = usize> {
        let shifts =
            |&input: &usize| 0f64.max(self.low[input]).min(self.high[input]) != self.mean[input];
        (0..self.inputs()).filter(shifts).map(|input| self.feature[input])
    }

    /// For rows of only these `features`, in rising order. It also gives the places of their inputs.
    pub fn only_for(&self, features: &[usize]) -> (Self, Vec<usize>) {
        let (mut some, mut places) = (Self::default(), Vec::new());
        for (place, &feature) in features.iter().enumerate() {
            for at in self.first_input_of(feature)..self.first_input_of(feature + 1) {
                some.push(place, [self.low[at], self.high[at]], self.mean[at], self.factor[at]);
                places.push(at);
            }
        }
        (some, places)
    }

    /// For bins from a file, whether they can encode rows of this `width`.
    pub fn suit_rows_of(&self, width: usize) -> bool {
        [&self.low, &self.high, &self.mean, &self.factor]
            .iter()
            .all(|all| all.len() == self.inputs())
            && self.feature.iter().max().is_some_and(|&last| last < width)
    }

    /// Writes the `inputs` for a row of `features`.
    #[inline(always)]
    pub fn encode(&self, features: &[f64], inputs: &mut [f64]) {
        inputs.iter_mut().zip(&self.feature).for_each(|(input, &at)| *input = features[at]);
        let ranges = self.low.iter().zip(&self.high);
        for ((input, (&low, &high)), (mean, factor)) in
            inputs.iter_mut().zip(ranges).zip(self.mean.iter().zip(&self.factor))
        {
            let raised = if *input < low { low } else { *input };
            *input = (if raised > high { high } else { raised } - mean) * factor;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    #[test]
    fn a_column_that_is_mostly_zero_keeps_its_bins_and_each_input_is_centred() {
        let mut table = Table::empty(Path::new("")).with_width(2);
        for row in 0..1000 {
            let entries =
                [(row < 90).then_some((0, f64::from(row + 1))), (row % 2 == 0).then_some((1, 1.0))];
            table.push(0.0, entries.into_iter().flatten(), 0);
        }
        let bins = Bins::fit(&table, 10, |_| false).unwrap();
        assert_eq!(bins.feature, [vec![0; 11], vec![1]].concat());
        assert!((1..=10).all(|bin| bins.high[bin] - bins.low[bin] <= 11.0), "{bins:?}");
        assert_eq!((bins.low[1], bins.high[10]), (0.0, 90.0));

        let (mut sums, mut inputs) = (vec![0.0; 12], vec![0.0; 12]);
        for row in 0..1000 {
            let mut features = [0.0; 2];
            table.add_row(row, 1.0, &mut features);
            bins.encode(&features, &mut inputs);
            sums.iter_mut().zip(&inputs).for_each(|(sum, input)| *sum += input);
        }
        assert!(sums[..11].iter().all(|sum| sum.abs() < 1e-9) && sums[11] == 500.0, "{sums:?}");
    }
}

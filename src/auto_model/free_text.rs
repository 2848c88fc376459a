//! Which columns of free text to leave out. A network learns its rows by heart from their words, so
//! text that adds nothing to the other columns costs several points.

use std::ops::Range;

use tch::{Kind, Tensor};

use crate::data::{Data, Dataset, Samples, Table};
use crate::math::vector::to_host;

/// Text must predict what the other columns leave open with this correlation, and with so many
/// times the correlation that chance gives.
const MIN_CORRELATION: f64 = 0.1;
const MIN_DEVIATIONS: f64 = 3.0;
/// These bound the work. Further classes share a target with others.
const MAX_ROWS: usize = 20_000;
const MAX_FEATURES: usize = 500;
const MAX_TARGETS: usize = 16;

/// The names of those that say nothing new of the target. With no other column, all are kept.
pub(super) fn useless_columns(dataset: &Dataset) -> Vec<String> {
    let (Data::Table(splits), texts) = (&dataset.data, dataset.input.form.text_columns()) else {
        return Vec::new();
    };
    let (table, is_term) = (&splits.train, dataset.input.form.terms());
    if texts.is_empty() {
        return Vec::new();
    }
    let rows = Vec::from_iter((0..table.count()).step_by(table.count().div_ceil(MAX_ROWS)));
    let others = Vec::from_iter((0..table.width).filter(|&feature| !is_term(feature)));
    let residuals =
        residuals(table, &rows, &others, &targets(table, &rows, dataset.is_regression()));
    let least = MIN_CORRELATION.max(MIN_DEVIATIONS / (rows.len() as f64).sqrt());
    let useless =
        texts.iter().filter(|(_, terms)| correlation(table, &rows, terms, &residuals) < least);
    let useless = Vec::from_iter(useless.map(|(name, _)| name.to_string()));
    if others.is_empty() && useless.len() == texts.len() { Vec::new() } else { useless }
}

/// A row for each of the `rows`: its value, or its class one-hot.
fn targets(table: &Table, rows: &[usize], is_regression: bool) -> Tensor {
    let labels = Tensor::from_slice(&Vec::from_iter(rows.iter().map(|&row| table.labels[row])));
    if is_regression {
        return labels.unsqueeze(1);
    }
    let (_, classes) = labels.internal_unique(true, true);
    classes.remainder(MAX_TARGETS as i64).one_hot(-1).to_kind(Kind::Double)
}

/// What a ridge regression on the `features` leaves of the `targets`, row by row.
fn residuals(table: &Table, rows: &[usize], features: &[usize], targets: &Tensor) -> Vec<Vec<f64>> {
    let mut left = targets - targets.mean_dim(0, true, None);
    // More features would fit the rows' noise too.
    if (1..=MAX_FEATURES.min(rows.len() / 4)).contains(&features.len()) {
        let mut dense = vec![0.0; rows.len() * features.len()];
        for (&row, dense) in rows.iter().zip(dense.chunks_mut(features.len())) {
            for (feature, value) in table.row(row) {
                features.binary_search(&feature).into_iter().for_each(|at| dense[at] = value);
            }
        }
        let inputs = Tensor::from_slice(&dense).view([rows.len() as i64, -1]);
        let inputs = &inputs - inputs.mean_dim(0, true, None);
        let gram = inputs.tr().mm(&inputs);
        let penalty = (gram.diagonal(0, 0, 1) * 1e-6 + 1.0).diag(0);
        left = &left
            - inputs.mm(&Tensor::linalg_solve(&(gram + penalty), &inputs.tr().mm(&left), true));
    }
    to_host(&left).chunks(left.size()[1] as usize).map(<[f64]>::to_vec).collect()
}

/// Of the `residuals` with those of the other rows, weighted by how alike their `terms` are.
fn correlation(table: &Table, rows: &[usize], terms: &Range<usize>, residuals: &[Vec<f64>]) -> f64 {
    let entries = |row| {
        table
            .row(row)
            .filter(|(at, _)| terms.contains(at))
            .map(|(at, weight)| (at - terms.start, weight))
    };
    let (mut agreement, mut guessed, mut actual) = (0.0, 0.0, 0.0);
    for target in 0..residuals[0].len() {
        let all = || rows.iter().zip(residuals).map(|(&row, residuals)| (row, residuals[target]));
        let mut sums = vec![0.0; terms.len()];
        for (row, residual) in all() {
            entries(row).for_each(|(term, weight)| sums[term] += weight * residual);
        }
        for (row, residual) in all() {
            let guess: f64 =
                entries(row).map(|(term, weight)| weight * (sums[term] - weight * residual)).sum();
            (agreement, guessed, actual) = (
                agreement + guess * residual,
                guessed + guess * guess,
                actual + residual * residual,
            );
        }
    }
    agreement / (guessed * actual).sqrt().max(f64::MIN_POSITIVE)
}

//! Wide, sparse rows for a network that starts with a linear layer. A batch has few of their
//! features, such as 256 of a column's 35,000 categories, and only those weights are looked up.

use crate::data::{Bins, Samples, Table};
use crate::objective::Batch;

/// Narrower rows, and those with more than this share of their entries, are as quick when whole.
const MIN_WIDTH: usize = 2048;
const MAX_DENSITY: f64 = 0.05;

/// A batch's matrix grows with the square of its samples, since each brings its own features.
pub(super) const MOST_SCORED: usize = 512;

pub(crate) fn suits(table: &Table) -> bool {
    table.width >= MIN_WIDTH
        && table.entries() as f64 <= MAX_DENSITY * (table.count() * table.width) as f64
}

/// A batch's rows with the features that it uses alone.
pub(super) struct Narrowed {
    pub rows: Table,
    pub bins: Option<Bins>,
    /// Which of the network's inputs those give. The others are all 0.
    pub inputs: Vec<i64>,
}

impl Narrowed {
    pub fn new(table: &Table, bins: Option<&Bins>, batch: &Batch) -> Self {
        let mut is_used = vec![false; table.width];
        let entries = batch.rows().flat_map(|row| table.row(row)).map(|(feature, _)| feature);
        // The first keeps a batch of empty rows from having no width.
        for feature in
            entries.chain(bins.into_iter().flat_map(Bins::features_that_shift_zero)).chain([0])
        {
            is_used[feature] = true;
        }
        let features = Vec::from_iter((0..table.width).filter(|&feature| is_used[feature]));
        let mut rows = Table::empty(table.path()).with_width(features.len());
        let place = |feature| features.partition_point(|&other| other < feature);
        for row in batch.rows() {
            rows.push(0.0, table.row(row).map(|(feature, value)| (place(feature), value)), 0);
        }
        let (bins, inputs) = bins.map(|bins| bins.only_for(&features)).unzip();
        let inputs = inputs.unwrap_or(features).into_iter().map(|input| input as i64).collect();
        Self { rows, bins, inputs }
    }
}

//! How a tensor's entries are spread.

use serde::{Deserialize, Serialize};

const BINS: usize = 64;

/// Bins of one width, from the least finite entry to the greatest.
#[derive(Clone, Deserialize, Serialize)]
pub(crate) struct Histogram {
    pub min: f64,
    pub max: f64,
    pub counts: Vec<u64>,
}

impl Histogram {
    /// `None` if no value is finite.
    pub fn of(values: &[f64]) -> Option<Self> {
        let finite = || values.iter().copied().filter(|value| value.is_finite());
        let (min, max) = (finite().reduce(f64::min)?, finite().reduce(f64::max)?);
        let bins = if min < max { BINS } else { 1 };
        let mut counts = vec![0; bins];
        for value in finite() {
            counts[(((value - min) / (max - min) * bins as f64) as usize).min(bins - 1)] += 1;
        }
        Some(Self { min, max, counts })
    }

    pub fn right_edges(&self) -> impl Iterator<Item = f64> {
        let (bins, span) = (self.counts.len(), self.max - self.min);
        (1..=bins).map(move |bin| self.min + span * bin as f64 / bins as f64)
    }
}

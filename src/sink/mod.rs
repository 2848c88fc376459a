//! Where the logged numbers go.

mod histogram;
mod metrics;
mod progress;
mod proto;
mod settings;
mod tensorboard;

use std::collections::BTreeMap;

use anyhow::Result;

pub(crate) use self::histogram::Histogram;
pub(crate) use self::metrics::MetricsFile;
pub(crate) use self::progress::ProgressMeter;
pub(crate) use self::tensorboard::TensorBoard;
use crate::objective::Counts;

/// One logged step.
#[derive(Clone, Default)]
pub(crate) struct Row {
    pub step: u64,
    pub epoch: f64,
    pub seconds: f64,
    pub counts: Counts,
    pub tags: Vec<(String, f64)>,
    /// By tag.
    pub histograms: BTreeMap<String, Histogram>,
}

impl Row {
    pub fn new(step: u64, epoch: f64, seconds: f64, counts: Counts) -> Self {
        Self { step, epoch, seconds, counts, ..Self::default() }
    }

    /// Adds a tag. One with no finite value is left out, since JSON can't hold it.
    pub fn add(&mut self, tag: impl Into<String>, value: impl Into<Option<f64>>) {
        let value = value.into().filter(|value| value.is_finite());
        self.tags.extend(value.map(|value| (tag.into(), value)));
    }

    pub fn get(&self, tag: &str) -> Option<f64> {
        self.tags.iter().find(|(name, _)| name == tag).map(|(_, value)| *value)
    }
}

pub(crate) trait Sink {
    fn record(&mut self, row: &Row) -> Result<()>;

    /// Makes the rows so far visible to other programs.
    fn flush(&mut self) -> Result<()>;

    /// Makes the rows so far survive a power cut, if a resume depends on them.
    fn sync(&mut self) -> Result<()> {
        self.flush()
    }
}

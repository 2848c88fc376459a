//! How a model does on some samples.

/// Sums over the samples, so that the ranks can add theirs up.
#[derive(Clone, Copy, Default)]
pub(crate) struct Metrics {
    pub samples: f64,
    pub loss: f64,
    /// For classes.
    pub correct: Option<f64>,
    /// For regression, in the targets' own unit.
    pub squared_error: Option<f64>,
    /// Whether a sample's loss is the mean over its bytes.
    pub is_of_bytes: bool,
}

impl Metrics {
    pub fn mean_loss(self) -> f64 {
        self.loss / self.samples
    }

    pub fn accuracy(self) -> Option<f64> {
        self.correct.map(|correct| correct / self.samples)
    }

    /// Each score that there is, by its name.
    pub fn scores(self) -> impl Iterator<Item = (&'static str, f64)> {
        let rmse = self.squared_error.map(|sum| (sum / self.samples).sqrt());
        let bits = self.is_of_bytes.then(|| self.mean_loss() / std::f64::consts::LN_2);
        let scores = [
            ("loss", Some(self.mean_loss())),
            ("bits_per_byte", bits),
            ("accuracy", self.accuracy()),
            ("rmse", rmse),
        ];
        scores.into_iter().filter_map(|(name, value)| Some((name, value?)))
    }
}

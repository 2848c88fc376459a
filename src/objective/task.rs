//! What a network or a `problem:` provides. [`Oracle`](super::Oracle) adds the rest.

use anyhow::Result;
use tch::Tensor;

use super::Penalty;
use crate::batch::Batch;
use crate::data::Split;
use crate::nn::Shortcut;
use crate::state::State;

pub(crate) trait Task {
    fn samples(&self) -> usize;

    fn start(&self) -> Tensor;

    /// The mean loss on `batch`, and its gradient if `look` asks for it.
    fn evaluate(&mut self, batch: &Batch, x: &Tensor, look: EvalOptions) -> Result<Evaluation>;

    fn penalty(&self) -> Option<Penalty> {
        None
    }

    fn is_convex(&self) -> bool {
        false
    }

    /// The gradient's Lipschitz constant L, where it has a closed form.
    fn smoothness(&self) -> Option<f64> {
        None
    }

    /// f*, where it is known without an iterative solve.
    fn least_value(&self) -> Option<f64> {
        None
    }

    /// Whether there is a test or validation set.
    fn has_held_out(&self) -> bool {
        false
    }

    /// How `x` does on this rank's part of the held-out data, if there is any.
    fn tally(&mut self, _x: &Tensor, _split: Split) -> Result<Option<Tally>> {
        Ok(None)
    }

    /// The samples of `batch` that fall to this rank, which may be none.
    fn own_part(&self, batch: &Batch) -> Batch {
        batch.shard(crate::ranks::share(), self.smallest_batch())
    }

    /// The running statistics themselves, and not copies.
    fn statistics(&self) -> Vec<Tensor> {
        Vec::new()
    }

    /// Replaces them with those of `x` on this rank's part of some fixed training samples, and
    /// gives that part's share of the samples.
    fn refresh_statistics(&mut self, _x: &Tensor) -> Result<f64> {
        Ok(1.0)
    }

    /// What `model.safetensors` holds, as views of `x` and the buffers themselves, so that writing to
    /// them loads weights.
    fn weights(&self, x: &Tensor) -> Vec<(String, Tensor)> {
        vec![("x".into(), x.shallow_clone())]
    }

    /// Whether the same samples can give different losses, by augmentation or dropout.
    fn is_noisy(&self) -> bool {
        false
    }

    /// The fewest samples that the loss is defined on.
    fn smallest_batch(&self) -> usize {
        1
    }

    /// Whatever changes during training, apart from the parameters.
    fn state(&mut self, _state: &mut State) {}
}

#[derive(Clone, Copy)]
pub(crate) struct EvalOptions {
    pub with_gradient: bool,
    /// Whether running statistics move.
    pub tracks_statistics: bool,
}

pub(crate) struct Evaluation {
    /// The mean over the batch.
    pub loss: f64,
    pub gradient: Option<Tensor>,
    pub shortcut: Option<Box<dyn Shortcut>>,
}

impl Evaluation {
    pub fn new(loss: f64, gradient: Option<Tensor>) -> Self {
        Self { loss, gradient, shortcut: None }
    }
}

/// Sums over held-out samples.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub samples: f64,
    pub loss: f64,
    /// For classes.
    pub correct: Option<f64>,
    /// For regression, in the targets' own unit.
    pub squared_error: Option<f64>,
}

impl Tally {
    pub fn mean_loss(self) -> f64 {
        self.loss / self.samples
    }

    pub fn accuracy(self) -> Option<f64> {
        self.correct.map(|correct| correct / self.samples)
    }

    /// Each score that there is, by its name.
    pub fn scores(self) -> impl Iterator<Item = (&'static str, f64)> {
        let rmse = self.squared_error.map(|sum| (sum / self.samples).sqrt());
        let scores =
            [("loss", Some(self.mean_loss())), ("accuracy", self.accuracy()), ("rmse", rmse)];
        scores.into_iter().filter_map(|(name, value)| Some((name, value?)))
    }
}

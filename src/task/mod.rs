//! What a network or a `problem:` provides: a loss, and whichever other roles it has.

mod answers;
mod metrics;
mod penalty;

use anyhow::{Context, Result, bail};
use tch::Tensor;

pub(crate) use self::answers::{Answers, argmax};
pub(crate) use self::metrics::Metrics;
pub(crate) use self::penalty::Penalty;
use crate::data::Split;
use crate::distributed::{Communicator, Shard};
use crate::io::state::State;
use crate::math::deferred::Deferred;
use crate::math::hvp;
use crate::math::layout::NamedParameter;
use crate::nn::Shortcut;
use crate::objective::{Batch, LinearShape};

pub(crate) trait Task {
    fn start(&self) -> Tensor;

    /// Changes `x` so that an MLP computes the linear model of its training rows, or a pretrained
    /// network that of its features.
    fn linear_start(&mut self, _x: &Tensor) -> Result<()> {
        bail!("is only for a `model`. Remove it")
    }

    fn evaluate(&mut self, batch: &Batch, x: &Tensor, options: EvalOptions) -> Result<Evaluation>;

    /// The Hessian at `x` times `vector`.
    fn hvp(&mut self, batch: &Batch, x: &Tensor, vector: &Tensor) -> Result<Tensor>;

    fn sampling(&self) -> Sampling {
        Sampling::of(1)
    }

    /// The samples of `batch` that fall to one rank, which may be none.
    fn local_batch(&self, batch: &Batch, shard: Shard) -> Batch {
        shard.part_of(batch, self.sampling().smallest_batch)
    }

    /// Replaces any [`Weights::statistics`] with those of `x` on the batch.
    fn refresh_statistics(&mut self, _: &Batch, _x: &Tensor) -> Result<()> {
        Ok(())
    }

    /// For `data.augment: auto`.
    fn start_augmenting(&mut self) {}

    /// Whether it has such samples, and can score them.
    fn has(&self, _: Split) -> bool {
        false
    }

    fn has_held_out(&self) -> bool {
        Split::HELD_OUT.iter().any(|&(split, _)| self.has(split))
    }

    /// How `x` does on one rank's part of a split that it [has](Self::has). It adds to any answers.
    fn metrics(
        &mut self,
        _x: &Tensor,
        _: (Split, Shard),
        _: Option<&mut Answers>,
    ) -> Result<Metrics> {
        bail!("this problem has no samples to score")
    }

    /// `None` if `x` is all there is to store.
    fn weights(&mut self) -> Option<&mut dyn Weights> {
        None
    }

    fn theory(&self) -> &dyn Theory {
        &()
    }
}

/// A network's named parameters, and its buffers.
pub(crate) trait Weights {
    /// Those in the flat vector.
    fn parameters(&self) -> Vec<NamedParameter>;

    /// Views of `x` and the buffers themselves, so that writing to them loads weights.
    fn state_dict(&self, x: &Tensor) -> Vec<(String, Tensor)>;

    /// BatchNorm's running means and variances themselves, and not copies.
    fn statistics(&self) -> Vec<Tensor>;

    /// Whatever changes during training, apart from the parameters.
    fn state(&mut self, state: &mut State);
}

/// What is known of a problem in closed form.
pub(crate) trait Theory {
    fn penalty(&self) -> Option<Penalty> {
        None
    }

    fn is_convex(&self) -> bool {
        false
    }

    /// The gradient's Lipschitz constant, L.
    fn smoothness(&self, _: &Communicator) -> Option<f64> {
        None
    }

    /// For a linear model whose loss has a bounded curvature.
    fn linear_shape(&self, _: &Communicator) -> Result<Option<LinearShape>> {
        Ok(None)
    }

    /// f*
    fn least_value(&self) -> Option<f64> {
        None
    }
}

impl Theory for () {}

/// For a task with no second derivative.
pub(crate) fn hvp_by_difference(
    task: &mut dyn Task,
    batch: &Batch,
    x: &Tensor,
    vector: &Tensor,
) -> Result<Tensor> {
    let options = EvalOptions { with_gradient: true, tracks_statistics: false };
    hvp::by_difference(x, vector, |x| Ok(task.evaluate(batch, x, options)?.with_deferred_loss()?.1))
}

/// How `x` divides into tensors.
pub(crate) fn parameters(task: &mut dyn Task, x: &Tensor) -> Vec<NamedParameter> {
    task.weights().map_or_else(|| NamedParameter::whole(x), |all| all.parameters())
}

/// The weights of two axes or more that are not in `x`.
pub(crate) fn frozen_matrices(task: &mut dyn Task, x: &Tensor) -> Vec<(String, Tensor)> {
    let trained = Vec::from_iter(parameters(task, x).iter().map(|one| one.view(x).data_ptr()));
    let mut all = state_dict(task, x);
    all.retain(|(_, one)| {
        one.dim() > 1 && one.is_floating_point() && !trained.contains(&one.data_ptr())
    });
    all
}

/// What `model.safetensors` holds.
pub(crate) fn state_dict(task: &mut dyn Task, x: &Tensor) -> Vec<(String, Tensor)> {
    task.weights().map_or_else(|| vec![("x".into(), x.shallow_clone())], |all| all.state_dict(x))
}

#[derive(Clone, Copy)]
pub(crate) struct Sampling {
    pub samples: usize,
    /// Whether the same samples can give different losses, by augmentation or dropout.
    pub is_noisy: bool,
    /// The fewest samples that the loss is defined on.
    pub smallest_batch: usize,
}

impl Sampling {
    pub fn of(samples: usize) -> Self {
        Self { samples, is_noisy: false, smallest_batch: 1 }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct EvalOptions {
    pub with_gradient: bool,
    /// Whether running statistics move.
    pub tracks_statistics: bool,
}

pub(crate) struct Evaluation {
    /// The mean over the batch.
    pub loss: Deferred,
    pub gradient: Option<Tensor>,
    pub shortcut: Option<Box<dyn Shortcut>>,
}

impl Evaluation {
    pub fn new(loss: impl Into<Deferred>, gradient: Option<Tensor>) -> Self {
        Self { loss: loss.into(), gradient, shortcut: None }
    }

    pub fn with_gradient(self) -> Result<(f64, Tensor)> {
        self.with_deferred_loss().map(|(loss, gradient)| (loss.item(), gradient))
    }

    pub fn with_deferred_loss(self) -> Result<(Deferred, Tensor)> {
        Ok((self.loss, self.gradient.context("the evaluation gave no gradient")?))
    }
}

//! What all line searches share: their bound, and what it means to run into it.

use tch::Tensor;

use super::Step;
use crate::{Batch, FlatVector};

pub(super) const MAX_TRIALS: u32 = 60;

/// A trial that is not finite fails, whatever the bound.
pub(super) fn passes(trial_loss: f64, bound: f64) -> bool {
    trial_loss.is_finite() && trial_loss <= bound
}

/// The report of a search that accepted nothing, whose last trial promised to lower `loss` by
/// `promised`. Unless that is lost in rounding, a later step may still succeed.
pub(super) fn failed(batch: &Batch, x: &Tensor, loss: f64, promised: f64) -> Step {
    let step = if !promised.is_finite() {
        Step::diverged()
    } else if batch.is_exact() && promised <= x.epsilon() * loss.abs() {
        Step::converged()
    } else {
        Step::taken()
    };
    step.with("trials", f64::from(MAX_TRIALS))
}

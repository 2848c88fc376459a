//! What all line searches share: their bound, and what a failed trial means.

use anyhow::{Result, ensure};
use tch::Tensor;

use crate::device::precision::{BF16_EPSILON, Precision};
use crate::math::vector::FlatVector;
use crate::objective::Batch;
use crate::rule::{Setting, Step};

pub(crate) const MAX_TRIALS: u32 = 60;

/// A trial that is not finite fails, whatever the bound.
pub(crate) fn passes(trial_loss: f64, bound: f64) -> bool {
    trial_loss.is_finite() && trial_loss <= bound
}

/// What a search adds to its bound for the rounding of bfloat16, which is about ε for each sample
/// and averages out. Without it, rounding fails short trials, and the step shrinks for good.
pub(crate) fn tolerance(precision: Precision, batch: &Batch, loss: f64) -> f64 {
    match precision {
        Precision::F32 => 0.0,
        Precision::Bf16 => BF16_EPSILON * loss.abs() / (batch.size() as f64).sqrt(),
    }
}

/// For a rule that ends the run once the loss no longer falls, and so can have no tolerance.
pub(crate) fn check_losses_are_exact(setting: &Setting) -> Result<()> {
    ensure!(
        setting.precision == Precision::F32,
        "this rule needs the loss to fall at each step, and would take bfloat16's rounding for the \
         optimum. Remove `precision`, or use auto or adgd"
    );
    Ok(())
}

/// Whether a trial that promised to lower `loss` by `promised` can have failed by rounding alone,
/// so that no shorter one could show a decrease either.
pub(crate) fn is_at_precision(batch: &Batch, x: &Tensor, loss: f64, promised: f64) -> bool {
    batch.is_exact() && promised <= x.epsilon() * loss.abs()
}

/// The report of a search that ran out of trials, the last of which promised to lower `loss` by
/// `promised`. Unless that is lost in rounding, the next step goes on from where it stopped.
pub(crate) fn failed(batch: &Batch, x: &Tensor, loss: f64, promised: f64) -> Step {
    let step = if !promised.is_finite() {
        Step::diverged()
    } else if is_at_precision(batch, x, loss, promised) {
        Step::converged()
    } else {
        Step::taken()
    };
    step.with("trials", f64::from(MAX_TRIALS))
}

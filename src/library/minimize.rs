//! A closure's minimum.

use anyhow::{Result, ensure};
use tch::Tensor;

use super::method::Built;
use super::{Method, differentiate};
use crate::math::vector::FlatVector;
use crate::objective::{Closure, Counts, Evaluated, Wanted};
use crate::rule::Outcome;

const DEFAULT_STEPS: u64 = 1000;

/// Where [`minimize`] ended.
#[derive(Debug)]
#[non_exhaustive]
pub struct Minimum {
    /// The rule's output point, in the start's shape.
    pub x: Tensor,
    /// The function's value there.
    pub loss: f64,
    /// The steps taken.
    pub steps: u64,
    /// Whether it reached the tolerance or machine precision, and not the limit on steps.
    pub converged: bool,
    /// What the rule spent.
    pub counts: Counts,
}

/// Minimises `function` from `start`, with gradients from autograd.
///
/// ```
/// use autostep::{minimize, tch::Tensor};
///
/// let start = Tensor::from_slice(&[0.0, 0.0]);
/// let minimum = minimize("adgd", &start, |x| (x - 3.0).square().sum(None))?;
/// assert!(minimum.converged && (minimum.x.double_value(&[0]) - 3.0).abs() < 1e-8);
/// # anyhow::Ok(())
/// ```
///
/// # Errors
///
/// If the rule or an option is unknown, the function's value is not one number, or the rule diverges.
pub fn minimize(
    method: impl Into<Method>,
    start: &Tensor,
    mut function: impl FnMut(&Tensor) -> Tensor,
) -> Result<Minimum> {
    let method: Method = method.into().full_batch();
    let limit = method.steps.unwrap_or(DEFAULT_STEPS);
    let method = method.steps(limit);
    let flat = start.detach().copy().reshape([-1]);
    let Built { mut rule, decay, .. } = method.build(flat, None)?;
    let mut at = |x: &Tensor, wanted: Wanted| {
        let with_gradient = !matches!(wanted, Wanted::Nothing);
        let leaf = x.detach().reshape_as(start).set_requires_grad(with_gradient);
        let found = differentiate(|| function(&leaf), std::slice::from_ref(&leaf), wanted)?;
        anyhow::Ok(decay.add_to(found, x, wanted))
    };
    let is_flat = |(_, gradient): &Evaluated| {
        gradient.as_ref().is_some_and(|g| g.length() <= method.tolerance)
    };
    let (mut counts, mut steps, mut converged) = (Counts::default(), 0, false);
    while steps < limit && !converged {
        let (mut saw_flat, mut saw_finite) = (false, false);
        let evaluate = &mut |x: &Tensor, wanted: Wanted| {
            let found = at(x, wanted)?;
            saw_flat |= matches!(wanted, Wanted::Gradient) && is_flat(&found);
            saw_finite |= found.0.is_finite();
            Ok(found)
        };
        let step = rule.step(&mut Closure { evaluate, batch_size: None, counts: &mut counts })?;
        steps += 1;
        let has_diverged =
            step.outcome == Outcome::Diverged || (step.outcome == Outcome::Taken && !saw_finite);
        ensure!(!has_diverged, "the function or its gradient is not finite at step {steps}");
        // The flat gradient may have been another point's than the output's.
        converged = step.outcome == Outcome::Converged
            || (saw_flat && is_flat(&at(rule.output(), Wanted::Gradient)?));
    }
    let loss = at(rule.output(), Wanted::Nothing)?.0;
    ensure!(loss.is_finite(), "the function is not finite at step {steps}");
    Ok(Minimum { x: rule.output().reshape_as(start), loss, steps, converged, counts })
}

//! `f_star: auto`: a first solve, to machine precision in float64.
//!
//! It is an accelerated proximal gradient method whose line search and restarts look only at
//! gradients. Those stay accurate long after differences of the loss are lost in rounding.

use std::time::Instant;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use tch::{Kind, Tensor};

use super::Oracle;
use crate::math::vector::FlatVector;
use crate::objective::Objective;

const MAX_GRADIENTS: u64 = 400_000;
/// The solve ends when this many gradients, or a third of all so far, bring no improvement.
const MIN_PATIENCE: u64 = 400;
/// How much each accepted step lengthens the next.
const GROWTH: f64 = 1.1;

/// f*, and what finding it cost.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub(crate) struct Solution {
    pub value: f64,
    pub grad_evals: u64,
    pub seconds: f64,
    pub converged: bool,
}

impl Solution {
    /// From the task's own start, as a run in `kind` has it.
    pub fn find(oracle: &mut Oracle, kind: Kind) -> Result<Self> {
        let started = Instant::now();
        if let Some(value) = oracle.least_value() {
            let seconds = started.elapsed().as_secs_f64();
            return Ok(Self { value, grad_evals: 0, seconds, converged: true });
        }
        let mut y = oracle.task().start().to_kind(kind).to_kind(Kind::Double);
        let (loss, mut gradient) = oracle.exact_gradient(&y)?;
        let at_start = loss + oracle.penalty(&y);
        ensure!(
            at_start.is_finite() && gradient.length().is_finite(),
            "the objective overflows at the start. Scale the data down"
        );
        let mut x = y.shallow_clone();
        let (mut step_size, mut t) = (1.0, 1.0f64);
        let (mut least, mut mark, mut marked_at, mut grad_evals) = (at_start, at_start, 0, 1);
        while grad_evals < MAX_GRADIENTS
            && grad_evals - marked_at < MIN_PATIENCE.max(grad_evals / 3)
        {
            let next = oracle.prox(x.plus(-step_size, &gradient), step_size);
            let (loss, next_gradient) = oracle.exact_gradient(&next)?;
            grad_evals += 1;
            let moved = &next - &x;
            let bend = (&next_gradient - &gradient).inner_product(&moved);
            let is_short_enough =
                loss.is_finite() && bend <= moved.inner_product(&moved) / step_size;
            if !is_short_enough {
                step_size /= 2.0;
                continue;
            }

            least = least.min(loss + oracle.penalty(&next));
            // Where f* is 0, the start sets the scale of what counts as an improvement.
            if mark - least > f64::EPSILON * least.abs().max(1e-4 * at_start.abs()) {
                (mark, marked_at) = (least, grad_evals);
            }
            if is_uphill(&moved, &next, &y) {
                (x, gradient, t) = (next.shallow_clone(), next_gradient, 1.0);
            } else {
                let next_t = (1.0 + (1.0 + 4.0 * t * t).sqrt()) / 2.0;
                (x, t) = (next.lerp(&y, (1.0 - t) / next_t), next_t);
                gradient = oracle.exact_gradient(&x)?.1;
                grad_evals += 1;
            }
            y = next;
            step_size = (step_size * GROWTH).min(1e100);
        }
        let (seconds, converged) = (started.elapsed().as_secs_f64(), grad_evals < MAX_GRADIENTS);
        Ok(Self { value: least, grad_evals, seconds, converged })
    }
}

/// Whether the whole move from `last` to `next` goes against the descent step within it.
fn is_uphill(descent: &Tensor, next: &Tensor, last: &Tensor) -> bool {
    descent.inner_product(&(next - last)) < 0.0
}

//! The step d that minimises f(x + d) plus a convex term in d, by cubic Newton steps from d = 0.
//! Where the sum is not convex, it is a local minimum.

use anyhow::Result;
use tch::Tensor;

use super::adaptive_eta::{Acceptance, AdaptiveEta};
use super::function::{Function, InnerSolves, Limits, Point};
use super::regulariser::Regulariser;
use super::taylor::TaylorModel;
use crate::math::vector::FlatVector;

/// How far each Newton step's own solve goes. Further is wasted while the model is still wrong.
const NEWTON_TOLERANCES: [f64; 2] = [0.01, 0.25];
const CUBIC: f64 = 3.0;
const ETA_FACTOR: f64 = 10.0;

/// A function of the step whose value and gradient are zero at d = 0.
pub(crate) trait ProximalTerm {
    fn value_and_gradient(&self, step: &Tensor) -> (f64, Tensor);

    fn hvp(&self, step: &Tensor, vector: &Tensor) -> Tensor;

    /// About the longest step that it allows, if its Hessian is zero at d = 0 and so doesn't tell.
    fn reach(&self, _gradient_norm: f64) -> Option<f64> {
        None
    }
}

struct Sum<'a> {
    f: &'a mut dyn Function,
    x: &'a Tensor,
    term: &'a dyn ProximalTerm,
}

impl Function for Sum<'_> {
    fn at(&mut self, step: Tensor) -> Result<Point> {
        let Point { loss, gradient, .. } = self.f.at(self.x.plus(1.0, &step))?;
        let (value, slope) = self.term.value_and_gradient(&step);
        Ok(Point { x: step, loss: loss + value, gradient: gradient.plus(1.0, &slope) })
    }

    fn hvp(&mut self, step: &Tensor, vector: &Tensor) -> Result<Tensor> {
        let product = self.f.hvp(&self.x.plus(1.0, step), vector)?;
        Ok(product.plus(1.0, &self.term.hvp(step, vector)))
    }
}

/// It is zero if no step gains anything at machine precision, and not finite after an overflow.
pub(crate) fn proximal_step(
    inner: &mut InnerSolves,
    from: &Point,
    term: &dyn ProximalTerm,
    limits: Limits,
) -> Result<Tensor> {
    let (first_norm, last_eval) =
        (from.gradient.length(), inner.evals.saturating_add(limits.max_evals));
    let gradient = from.gradient.shallow_clone();
    let mut at = Point { x: from.x.zeros_like(), loss: from.loss, gradient };
    let mut eta = AdaptiveEta {
        eta: term
            .reach(first_norm)
            .map(|reach| Regulariser::for_step(CUBIC, first_norm, reach).eta),
        power: CUBIC,
        factor: ETA_FACTOR,
        acceptance: Acceptance::UnderModel,
    };
    loop {
        let residual = at.gradient.length() / first_norm;
        if residual <= limits.tolerance {
            return Ok(at.x);
        } else if inner.evals >= last_eval {
            inner.record(Some(residual), limits);
            return Ok(at.x);
        }
        let [least, most] = NEWTON_TOLERANCES;
        let tolerance = (limits.tolerance / residual / 2.0).clamp(least, most);
        let limits = Limits { tolerance, max_evals: last_eval - inner.evals };
        let model = TaylorModel::new(&at, true, limits);
        let search = eta.search(&mut Sum { f: inner, x: &from.x, term }, model)?;
        match search.found {
            Some(next) => at = next,
            None if search.last.decrease.is_nan() => return Ok(search.last.step),
            None if search.is_settled => return Ok(at.x),
            None => {}
        }
        eta.grow();
    }
}

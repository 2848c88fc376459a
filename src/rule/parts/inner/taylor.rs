//! The minimum of a function's Taylor model, ⟨g, d⟩ + ⟨d, Hd⟩/2 + ‖d‖^q/(qη), within a Krylov space
//! that grows until the residual is small: Cartis, Gould and Toint, "Adaptive Cubic Regularisation
//! Methods for Unconstrained Optimization". Another η uses the same space again.

use anyhow::Result;
use tch::Tensor;

use super::function::{Function, Limits, Point};
use super::lanczos::Lanczos;
use super::regulariser::Regulariser;
use super::tridiagonal::Solution;
use crate::math::vector::FlatVector;

/// The fewest products spent in looking for curvature that the gradient doesn't lead to.
const MIN_PROBE: usize = 10;
/// The most of its own length by which the gradient is tilted toward such curvature.
const MAX_TILT: f64 = 0.05;
/// μ settles long before the residual does, so until the end it may be off by this factor.
const STALE_SHIFT: f64 = 1.2;

pub(crate) struct TaylorModel<'a> {
    pub at: &'a Point,
    limits: Limits,
    /// ‖g‖
    norm: f64,
    /// `None` for the model without H.
    space: Option<Lanczos<'a>>,
    /// A random vector to look for negative curvature from, until that is done.
    probe: Option<&'a Tensor>,
}

pub(crate) struct ModelStep {
    pub step: Tensor,
    /// Minus the model's value.
    pub decrease: f64,
    /// The relative residual, if the solve ended at its bound.
    pub shortfall: Option<f64>,
}

impl<'a> TaylorModel<'a> {
    /// The gradient must not be zero.
    pub fn new(at: &'a Point, with_hessian: bool, limits: Limits) -> Self {
        let (norm, space) =
            (at.gradient.length(), with_hessian.then(|| Lanczos::new(&at.x, &at.gradient)));
        Self { at, limits, norm, space, probe: None }
    }

    pub fn probing(self, probe: Option<&'a Tensor>) -> Self {
        Self { probe, ..self }
    }

    /// The step is not finite if the products overflow.
    pub fn minimise(
        &mut self,
        f: &mut dyn Function,
        regulariser: Regulariser,
    ) -> Result<ModelStep> {
        let Some(space) = &mut self.space else {
            let length = regulariser.first_order_length(self.norm);
            let decrease = self.norm * length * (1.0 - 1.0 / regulariser.power);
            let step = &self.at.gradient * (-length / self.norm);
            return Ok(ModelStep { step, decrease, shortfall: None });
        };
        let Some(solution) = solve(space, f, regulariser, self.norm, self.limits)? else {
            let step = &self.at.gradient * f64::NAN;
            return Ok(ModelStep { step, decrease: f64::NAN, shortfall: None });
        };
        let Solution { shift, ref y, length } = solution;
        let shortfall = space.shortfall(&solution, self.norm, self.limits.tolerance);
        let step = space.combine(f, y)?;
        // Under negative curvature μ rests on ‖y‖, which is the step's length only in an orthogonal basis.
        if shortfall.is_none()
            && space.matrix.solve(space.rounding(), 1.0).is_none()
            && (step.length() - length).abs() > self.limits.tolerance * length
            && let Some(again) = space.reorthogonalised()
        {
            *space = again;
            return self.minimise(f, regulariser);
        }
        if let Some(probe) = self.probe.take().filter(|_| shortfall.is_none()) {
            let products = space.matrix.size().max(MIN_PROBE).min(self.limits.max_evals as usize);
            if let Some(direction) = curvature_below(-shift, f, &self.at.x, probe, products)? {
                self.tilt(&direction);
                return self.minimise(f, regulariser);
            }
        }
        let decrease =
            (shift * length * length - self.norm * y[0]) / 2.0 - regulariser.value(length);
        Ok(ModelStep { step, decrease, shortfall })
    }

    /// Starts again from a gradient that leans toward `direction` by half the tolerance. A solve
    /// to less than that can't end without having found it.
    fn tilt(&mut self, direction: &Tensor) {
        let (gradient, tilt) = (&self.at.gradient, (self.limits.tolerance / 2.0).min(MAX_TILT));
        let factor = tilt * self.norm / direction.length();
        let tilted = gradient.plus(factor.copysign(gradient.inner_product(direction)), direction);
        (self.norm, self.limits.tolerance) = (tilted.length(), tilt / 2.0);
        self.space = Some(Lanczos::new(&self.at.x, &tilted));
    }
}

/// Extends the `space` of a gradient of this `norm` until the model's minimum in it meets the
/// `limits`. `None` after an overflow.
fn solve(
    space: &mut Lanczos,
    f: &mut dyn Function,
    regulariser: Regulariser,
    norm: f64,
    Limits { tolerance, max_evals }: Limits,
) -> Result<Option<Solution>> {
    let mut shift = None;
    if space.matrix.size() == 0 {
        space.extend(f)?;
    }
    while space.matrix.is_finite() {
        let is_final = |found: &Solution| {
            found.y.len() as u64 >= max_evals || space.shortfall(found, norm, tolerance).is_none()
        };
        let stale = shift.and_then(|shift| space.matrix.solve(shift, norm));
        let is_far =
            |stale: &Solution| regulariser.shift(stale.length) >= STALE_SHIFT * stale.shift;
        if stale.is_none_or(|stale| is_far(&stale) || is_final(&stale)) {
            // Under a smaller μ, rounding would pass for negative curvature where H is singular.
            match space.matrix.minimise(norm, regulariser, tolerance / 4.0, space.rounding()) {
                Some(found) if !is_final(&found) => shift = Some(found.shift),
                found => return Ok(found),
            }
        }
        space.extend(f)?;
    }
    Ok(None)
}

/// A direction whose curvature is under `least`, if so many `products` from `start` show one.
fn curvature_below(
    least: f64,
    f: &mut dyn Function,
    x: &Tensor,
    start: &Tensor,
    products: usize,
) -> Result<Option<Tensor>> {
    let mut space = Lanczos::new(x, start);
    while space.matrix.size() < products.min(x.numel()) && !space.is_complete() {
        space.extend(f)?;
    }
    let rounding = x.epsilon().sqrt() * space.matrix.bound();
    if !space.matrix.is_finite() || space.matrix.solve(rounding - least, 1.0).is_some() {
        return Ok(None);
    }
    space.combine(f, &space.matrix.least_eigenvector()).map(Some)
}

pub(crate) struct NewtonDirection {
    /// −H⁻¹g
    pub step: Tensor,
    pub shortfall: Option<f64>,
    /// Whether the solve was cut short by curvature that is not positive.
    pub is_truncated: bool,
}

/// Conjugate gradients' iterates, of which the last before any such curvature is a descent
/// direction. If the gradient itself has it, the step is −g over that curvature's size.
pub(crate) fn newton_direction(
    f: &mut dyn Function,
    at: &Point,
    limits: Limits,
) -> Result<NewtonDirection> {
    let (norm, mut space) = (at.gradient.length(), Lanczos::new(&at.x, &at.gradient));
    let mut y = Vec::new();
    let (shortfall, is_truncated) = loop {
        space.extend(f)?;
        let Some(found) = space.matrix.solve(0.0, norm) else { break (None, true) };
        let shortfall = space.shortfall(&found, norm, limits.tolerance);
        y = found.y;
        if shortfall.is_none() || y.len() as u64 >= limits.max_evals {
            break (shortfall, false);
        }
    };
    if y.is_empty() {
        let curvature = space.matrix.diagonal[0].abs();
        y.push(if curvature == 0.0 { -norm } else { -norm / curvature });
    }
    Ok(NewtonDirection { step: space.combine(f, &y)?, shortfall, is_truncated })
}

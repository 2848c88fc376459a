//! The proximal method of order p: Example 2 and appendix C.6 of Wilson, Mackey and Wibisono,
//! "Accelerating Rescaled Gradient Descent", reconstructed from its prose.
//!
//! ```text
//! x⁺ = x + d, where d minimises f(x + d) + ⟨d, B(x)d⟩^(p/2)/(pη)
//! ```

use std::ops::ControlFlow;

use crate::rule::parts::descent::{Descent, Move};
use crate::rule::parts::geometry::Geometry;
use crate::rule::parts::inner::{
    InnerSolves, Limits, MAX_EVALS, Point, ProximalTerm, Regulariser, proximal_step,
};
use crate::rule::parts::monteiro_svaiter::accelerated_if;
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("proximal_point", "Each step minimises f plus a power of its own length", build)
        .batches(Batches::Full)
        .when_diverging("the objective has no lower bound, or overflows. Lower rule.eta")
}

options! {
    struct Options {
        /// η
        eta: f64 = 1.0, "positive";
        /// p
        order: f64 = 2.0, "at_least_two";
        /// The h whose Hessian B measures the step
        geometry: Geometry;
        /// Whether the steps are taken within Monteiro and Svaiter's loop
        accelerated: bool;
        /// When accelerated, start afresh from the output point after so many steps
        restart_every: Option<u64>, "positive";
        /// The residual that ends an inner solve, as a share of ‖g‖; if unset, 1e-10, or 1e-4 in
        /// float32
        tolerance: Option<f64>, "open_share";
        /// The most products and gradients in an inner solve
        max_inner_evals: u64 = MAX_EVALS, "positive";
    }
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    let Options { eta, order, geometry, accelerated, restart_every, .. } = *options;
    ensure!(
        !accelerated || geometry == Geometry::Euclidean,
        "`accelerated` is for the euclidean geometry. Remove it, or `geometry`"
    );
    let limits = Limits::new(options.tolerance, options.max_inner_evals, setting)?;
    let descent =
        ProximalPoint { regulariser: Regulariser { eta, power: order }, geometry, limits };
    accelerated_if(accelerated, restart_every, descent, setting)
}

struct ProximalPoint {
    regulariser: Regulariser,
    geometry: Geometry,
    limits: Limits,
}

impl Descent for ProximalPoint {
    fn descend(
        &mut self,
        inner: &mut InnerSolves,
        from: &Point,
    ) -> Result<ControlFlow<Step, Move>> {
        let term = PowerOfLength { method: self, x: &from.x };
        let step = proximal_step(inner, from, &term, self.limits)?;
        match term.measure(&step).0 {
            0.0 => Ok(ControlFlow::Break(Step::converged())),
            length => Move::to(from.x.plus(1.0, &step), self.regulariser.shift(length).recip()),
        }
    }
}

struct PowerOfLength<'a> {
    method: &'a ProximalPoint,
    x: &'a Tensor,
}

impl PowerOfLength<'_> {
    /// √⟨d, Bd⟩, and Bd.
    fn measure(&self, step: &Tensor) -> (f64, Tensor) {
        let bent = self.method.geometry.hvp(self.x, step);
        (bent.inner_product(step).sqrt(), bent)
    }
}

impl ProximalTerm for PowerOfLength<'_> {
    fn value_and_gradient(&self, step: &Tensor) -> (f64, Tensor) {
        let ((length, bent), regulariser) = (self.measure(step), self.method.regulariser);
        (regulariser.value(length), bent * regulariser.shift(length))
    }

    fn hvp(&self, step: &Tensor, vector: &Tensor) -> Tensor {
        let ((length, bent), regulariser) = (self.measure(step), self.method.regulariser);
        let along = if length > 0.0 { bent.inner_product(vector) / length / length } else { 0.0 };
        let product = self.method.geometry.hvp(self.x, vector);
        product.plus((regulariser.power - 2.0) * along, &bent) * regulariser.shift(length)
    }

    fn reach(&self, gradient_norm: f64) -> Option<f64> {
        let regulariser = self.method.regulariser;
        (regulariser.power > 2.0).then(|| regulariser.first_order_length(gradient_norm))
    }
}

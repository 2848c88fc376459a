//! The proximal Bregman method: Example 5 of Wilson, Mackey and Wibisono, "Accelerating Rescaled
//! Gradient Descent", reconstructed from its prose.
//!
//! ```text
//! ∇h(x⁺) = ∇h(x) − s·g(x⁺)
//! ```

use std::ops::ControlFlow;

use crate::rule::parts::descent::{self, Descent, Move};
use crate::rule::parts::geometry::Geometry;
use crate::rule::parts::inner::{
    InnerSolves, Limits, MAX_EVALS, Point, ProximalTerm, proximal_step,
};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("bregman_proximal", "Mirror descent with the gradient of the next point", build)
        .batches(Batches::Full)
}

options! {
    struct Options {
        /// s; if unset, 1/L where the problem has a closed form for it
        step_size: Option<f64>, "positive";
        /// h
        geometry: Geometry;
        /// The residual that ends an inner solve, as a share of ‖g‖; if unset, 1e-10, or 1e-4 in
        /// float32
        tolerance: Option<f64>, "open_share";
        /// The most products and gradients in an inner solve
        max_inner_evals: u64 = MAX_EVALS, "positive";
    }
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    let limits = Limits::new(options.tolerance, options.max_inner_evals, setting)?;
    let step_size = setting.step_size(&mut options.step_size)?;
    Ok(descent::repeated(
        BregmanProximal { step_size, geometry: options.geometry, limits },
        setting,
    ))
}

struct BregmanProximal {
    step_size: f64,
    geometry: Geometry,
    limits: Limits,
}

impl Descent for BregmanProximal {
    fn descend(
        &mut self,
        inner: &mut InnerSolves,
        from: &Point,
    ) -> Result<ControlFlow<Step, Move>> {
        let step =
            proximal_step(inner, from, &Divergence { method: self, x: &from.x }, self.limits)?;
        Move::to(from.x.plus(1.0, &step), self.step_size)
    }
}

/// That of h from x, over s.
struct Divergence<'a> {
    method: &'a BregmanProximal,
    x: &'a Tensor,
}

impl ProximalTerm for Divergence<'_> {
    fn value_and_gradient(&self, step: &Tensor) -> (f64, Tensor) {
        let (value, gradient) = self.method.geometry.divergence(self.x, step);
        (value / self.method.step_size, gradient / self.method.step_size)
    }

    fn hvp(&self, step: &Tensor, vector: &Tensor) -> Tensor {
        self.method.geometry.hvp(&self.x.plus(1.0, step), vector) / self.method.step_size
    }
}

//! Natural gradient descent: Example 3 of Wilson, Mackey and Wibisono, "Accelerating Rescaled
//! Gradient Descent", reconstructed from its prose. With B = ∇²f it is a damped Newton's method.
//!
//! ```text
//! x⁺ = x − s·B(x)⁻¹g(x)
//! ```

use std::ops::ControlFlow;

use crate::rule::parts::descent::{self, Descent, Move};
use crate::rule::parts::geometry::Geometry;
use crate::rule::parts::inner::{InnerSolves, Limits, MAX_EVALS, Point, newton_direction};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("natural_gradient", "Gradient descent in a Hessian's metric, or damped Newton", build)
        .batches(Batches::Full)
}

options! {
    struct Options {
        /// s; if unset, 1 in the objective's geometry, and else 1/L where that has a closed form
        step_size: Option<f64>, "positive";
        /// The function whose Hessian is B
        geometry: Metric;
        /// The residual that ends an inner solve, as a share of ‖g‖; if unset, 1e-10, or 1e-4 in
        /// float32
        tolerance: Option<f64>, "open_share";
        /// The most products in an inner solve
        max_inner_evals: u64 = MAX_EVALS, "positive";
    }
}

#[derive(Clone, Copy, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Metric {
    #[default]
    Euclidean,
    Quartic,
    Hyperbolic,
    Objective,
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    let geometry = match options.geometry {
        Metric::Euclidean => Geometry::Euclidean,
        Metric::Quartic => Geometry::Quartic,
        Metric::Hyperbolic => Geometry::Hyperbolic,
        Metric::Objective => {
            let limits = Limits::new(options.tolerance, options.max_inner_evals, setting)?;
            let step_size = *options.step_size.get_or_insert(1.0);
            return Ok(descent::repeated(DampedNewton { step_size, limits }, setting));
        }
    };
    let step_size = setting.step_size(&mut options.step_size)?;
    Ok(descent::repeated(NaturalGradient { step_size, geometry }, setting))
}

struct NaturalGradient {
    step_size: f64,
    geometry: Geometry,
}

impl Descent for NaturalGradient {
    fn descend(&mut self, _: &mut InnerSolves, from: &Point) -> Result<ControlFlow<Step, Move>> {
        let direction = self.geometry.inverse_hvp(&from.x, &from.gradient);
        Move::to(from.x.plus(-self.step_size, &direction), self.step_size)
    }
}

struct DampedNewton {
    step_size: f64,
    limits: Limits,
}

impl Descent for DampedNewton {
    fn descend(
        &mut self,
        inner: &mut InnerSolves,
        from: &Point,
    ) -> Result<ControlFlow<Step, Move>> {
        let found = newton_direction(inner, from, self.limits)?;
        inner.record(found.shortfall, self.limits);
        if found.is_truncated {
            inner.record_unfinished(
                "the Hessian is not positive definite here, so an inner solve stopped early, at a \
                 descent direction. rule/unfinished_solves counts such solves. The rule tensor \
                 takes any curvature"
                    .into(),
            );
        }
        Move::to(from.x.plus(self.step_size, &found.step), self.step_size)
    }
}

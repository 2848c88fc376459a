//! Mirror descent: Example 4 of Wilson, Mackey and Wibisono, "Accelerating Rescaled Gradient
//! Descent", reconstructed from its prose.
//!
//! ```text
//! ∇h(x⁺) = ∇h(x) − s·g(x)
//! ```

use std::ops::ControlFlow;

use crate::rule::parts::descent::{self, Descent, Move};
use crate::rule::parts::geometry::Geometry;
use crate::rule::parts::inner::{InnerSolves, Point};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("mirror_descent", "Gradient descent on the gradient of a convex h", build)
        .batches(Batches::Full)
}

options! {
    struct Options {
        /// s; if unset, 1/L where the problem has a closed form for it
        step_size: Option<f64>, "positive";
        /// h
        geometry: Geometry;
    }
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    let step_size = setting.step_size(&mut options.step_size)?;
    Ok(descent::repeated(MirrorDescent { step_size, geometry: options.geometry }, setting))
}

struct MirrorDescent {
    step_size: f64,
    geometry: Geometry,
}

impl Descent for MirrorDescent {
    fn descend(&mut self, _: &mut InnerSolves, from: &Point) -> Result<ControlFlow<Step, Move>> {
        let dual = self.geometry.gradient(&from.x).plus(-self.step_size, &from.gradient);
        Move::to(self.geometry.point_of(dual), self.step_size)
    }
}

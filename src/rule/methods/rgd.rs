//! Rescaled gradient descent, from Wilson, Mackey and Wibisono, "Accelerating Rescaled Gradient
//! Descent: Fast Optimization of Smooth Functions", reconstructed from its prose.
//!
//! ```text
//! x⁺ = x − σ(g)·g     σ(g) = s/‖g‖^((p − 2)/(p − 1))
//! ```
//!
//! Rescaled coordinate descent puts gᵢeᵢ in place of g, for one uniformly drawn i.

use crate::rule::parts::rescaled::{Along, Directions, Order};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    let summary = "Gradient descent with the gradient rescaled by a power of its norm";
    Rule::new("rgd", summary, |options, setting| build(options, setting, Along::Gradient))
}

pub(super) fn coordinate_rule() -> Rule {
    let summary = "rgd along one random coordinate a step";
    Rule::new("rcd", summary, |options, setting| build(options, setting, Along::OneCoordinate))
}

options! {
    struct Options {
        /// s; if unset, 1/L where the problem has a closed form for it
        step_size: Option<f64>, "positive";
        /// p: 2 is gradient descent, and inf is normalised gradient descent
        order: Order;
    }
}

fn build(options: &mut Options, setting: &Setting, along: Along) -> Result<Box<dyn StepRule>> {
    Ok(Box::new(Rgd {
        step_size: setting.step_size(&mut options.step_size)?,
        order: options.order,
        directions: Directions::new(along, setting),
        x: setting.start(),
    }))
}

struct Rgd {
    step_size: f64,
    order: Order,
    directions: Directions,
    x: Tensor,
}

impl StepRule for Rgd {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let batch = objective.draw(Draw::Next);
        let direction = self.directions.pick(objective.gradient(&batch, &self.x)?.1);
        let sigma = self.order.step(self.step_size, direction.length());
        self.x = self.x.plus(-sigma, &direction);
        Ok(Step::taken().with("step_size", sigma))
    }

    fn output(&self) -> &Tensor {
        &self.x
    }

    fn queries(&self) -> Queries {
        Queries::Gradient
    }

    fn state(&mut self, state: &mut State) {
        state.field("x", &mut self.x);
        self.directions.state(state);
    }
}

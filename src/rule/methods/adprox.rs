//! Adaptive proximal gradient, after Malitsky and Mishchenko, "Adaptive Proximal Gradient Method
//! for Convex Optimization".
//!
//! ```text
//! λₖ = λₖ₋₁·min(√(2/3 + θₖ₋₁), 1/√[2λₖ₋₁²Lₖ² − 1]₊)     xᵏ⁺¹ = prox(xᵏ − λₖ g(xᵏ))     θ₀ = 1/3
//! ```

use crate::rule::parts::curvature::{self, FirstStep, Growing, PreviousPoint};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("adprox", "Proximal gradient that steps by the local curvature", build)
        .batches(Batches::Full)
        .handles_penalty()
        .when_diverging(curvature::WHEN_DIVERGING)
}

fn build(options: &mut FirstStep, setting: &Setting) -> Result<Box<dyn StepRule>> {
    let (x, previous) = (setting.start(), PreviousPoint::default());
    Ok(Box::new(Adprox {
        precision: setting.precision,
        first_step: *options,
        x,
        previous,
        step_size: Growing::new(0.0),
    }))
}

struct Adprox {
    precision: Precision,
    first_step: FirstStep,
    x: Tensor,
    previous: PreviousPoint,
    step_size: Growing,
}

impl StepRule for Adprox {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let batch = objective.draw(Draw::Next);
        let (_, gradient) = objective.gradient(&batch, &self.x)?;
        let mut smoothness = None;
        if let Some(change) = self.previous.advance(&self.x, &gradient) {
            smoothness = change.smoothness();
            let Growing { value: last, ratio } = self.step_size;
            let excess = (2.0 * (last * smoothness.unwrap_or(0.0)).powi(2) - 1.0).max(0.0);
            self.step_size.set(last * (2.0 / 3.0 + ratio).sqrt().min(1.0 / excess.sqrt()));
        } else {
            let value = self.first_step.size(&self.x, &gradient, self.precision);
            self.step_size = Growing { value, ratio: 1.0 / 3.0 };
        }
        let step_size = self.step_size.value;
        let next = objective.prox(self.x.plus(-step_size, &gradient), step_size);
        // A point that even a long step leaves in place is optimal, and λ would grow for ever.
        let is_settled = next.equal(&self.x) && step_size * gradient.length() >= self.x.length();
        self.x = next;
        let step = if is_settled { Step::converged() } else { Step::taken() };
        Ok(step.with("step_size", step_size).with("smoothness", smoothness))
    }

    fn output(&self) -> &Tensor {
        &self.x
    }

    fn queries(&self) -> Queries {
        Queries::Gradient
    }

    fn state(&mut self, state: &mut State) {
        state.field("x", &mut self.x);
        self.previous.state(state);
        self.step_size.state("step_size", state);
    }
}

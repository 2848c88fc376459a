//! Adaptive accelerated gradient descent: Algorithm 2 of Malitsky and Mishchenko, "Adaptive
//! Gradient Descent without Descent". Λ estimates the strong convexity.
//!
//! ```text
//! λₖ = min(√(1 + θₖ₋₁/2) λₖ₋₁, 1/(2Lₖ))    Λₖ = min(√(1 + Θₖ₋₁/2) Λₖ₋₁, Lₖ/2)    q = √(λₖΛₖ)
//! yᵏ⁺¹ = xᵏ − λₖ g(xᵏ)                      xᵏ⁺¹ = yᵏ⁺¹ + (1 − q)/(1 + q)·(yᵏ⁺¹ − yᵏ)
//! ```

use crate::rule::parts::curvature::{self, FirstStep, Growing, PreviousPoint};
use crate::rule::parts::momentum::{self, Iterates};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("adgd_accel", "AdGD with momentum from an estimated strong convexity", build)
        .batches(Batches::Full)
        .when_diverging(curvature::WHEN_DIVERGING)
}

fn build(options: &mut FirstStep, setting: &Setting) -> Result<Box<dyn StepRule>> {
    Ok(Box::new(AdgdAccel {
        precision: setting.precision,
        first_step: *options,
        at: Iterates::new(setting),
        previous: PreviousPoint::default(),
        step_size: Growing::new(0.0),
        convexity: Growing::new(0.0),
    }))
}

struct AdgdAccel {
    precision: Precision,
    first_step: FirstStep,
    at: Iterates,
    previous: PreviousPoint,
    step_size: Growing,
    convexity: Growing,
}

impl StepRule for AdgdAccel {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let batch = objective.draw(Draw::Next);
        let (_, gradient) = objective.gradient(&batch, &self.at.x)?;
        let (mut smoothness, mut convexity, mut momentum) = (None, None, 0.0);
        if let Some(change) = self.previous.advance(&self.at.x, &gradient) {
            smoothness = change.smoothness();
            self.step_size.grow(0.5, smoothness.map(|l| 1.0 / (2.0 * l)));
            self.convexity.grow(0.5, smoothness.map(|l| l / 2.0));
            convexity = Some(self.convexity.value);
            momentum = momentum::for_convexity(self.convexity.value, self.step_size.value);
        } else {
            self.step_size =
                Growing::new(self.first_step.size(&self.at.x, &gradient, self.precision));
            self.convexity = Growing::new(1.0 / self.step_size.value);
        }
        self.at.advance(self.at.x.plus(-self.step_size.value, &gradient), momentum);
        Ok(Step::taken()
            .with("step_size", self.step_size.value)
            .with("smoothness", smoothness)
            .with("strong_convexity", convexity))
    }

    fn output(&self) -> &Tensor {
        &self.at.y
    }

    fn queries(&self) -> Queries {
        Queries::Gradient
    }

    fn iterates(&mut self) -> Vec<Tensor> {
        self.at.iterates()
    }

    fn state(&mut self, state: &mut State) {
        self.at.state(state);
        self.previous.state(state);
        self.step_size.state("step_size", state);
        self.convexity.state("convexity", state);
    }
}

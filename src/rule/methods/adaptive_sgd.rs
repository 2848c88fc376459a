//! Adaptive SGD: Algorithm 3 of Malitsky and Mishchenko, "Adaptive Gradient Descent without
//! Descent". Both gradients of Lₖ are taken on one batch ζ: this step's ξ, or an independent one.
//!
//! ```text
//! Lₖ = ‖g_ζ(xᵏ) − g_ζ(xᵏ⁻¹)‖ / ‖xᵏ − xᵏ⁻¹‖     λₖ = min(√(1 + γθₖ₋₁) λₖ₋₁, α/Lₖ)
//! xᵏ⁺¹ = xᵏ − λₖ g_ξ(xᵏ)                        θₖ = λₖ/λₖ₋₁
//! ```

use crate::math::vector::Norm;
use crate::rule::parts::curvature::{self, FirstStep, Growing};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("adaptive_sgd", "SGD that steps by the curvature measured on one batch", build)
        .when_diverging(curvature::WHEN_DIVERGING)
}

options! {
    #[derive(Copy)]
    pub(super) struct Options {
        /// γ, how fast the step may grow
        pub gamma: f64 = 0.02, "non_negative";
        /// α, the step as a share of 1/L
        pub alpha: f64 = 1.0, "positive";
        /// λ₀; if unset, √ε·max(1, ‖x‖)/‖g‖
        pub initial_step: Option<f64>, "positive";
        /// θ₀, which bounds the second step by √(1 + γθ₀)·λ₀; if unset, ∞
        pub initial_theta: Option<f64>, "non_negative";
        /// The batch that L is measured on
        pub estimate: Estimate = Estimate::SameBatch;
        /// After the first 20 steps, measure L only every so many steps
        pub refresh_every: u64 = 1, "positive";
    }
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum Estimate {
    #[default]
    SameBatch,
    FreshBatch,
}

pub(super) fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    let (x, last_x) = (setting.start(), setting.start());
    Ok(Box::new(AdaptiveSgd {
        precision: setting.precision,
        options: *options,
        x,
        last_x,
        step_size: Growing::new(0.0),
        k: 0,
    }))
}

struct AdaptiveSgd {
    precision: Precision,
    options: Options,
    x: Tensor,
    last_x: Tensor,
    step_size: Growing,
    k: u64,
}

impl AdaptiveSgd {
    fn measure(
        &self,
        objective: &mut dyn Objective,
        batch: Batch,
        gradient: &Tensor,
    ) -> Result<Option<f64>> {
        let (batch, now) = match self.options.estimate {
            Estimate::SameBatch => (batch, gradient.shallow_clone()),
            Estimate::FreshBatch => {
                let fresh = objective.draw(Draw::Independent);
                let (_, now) = objective.deferred_gradient(&fresh, &self.x)?;
                (fresh, now)
            }
        };
        let moved = Norm::between(&self.x, &self.last_x);
        let changed = objective.gradient_change(&batch, &now, &self.last_x)?;
        Ok(curvature::ratio(changed, moved.item()))
    }
}

impl StepRule for AdaptiveSgd {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let Options { gamma, alpha, initial_step, initial_theta, refresh_every, .. } = self.options;
        let batch = objective.draw(Draw::Next);
        let (_, gradient) = objective.deferred_gradient(&batch, &self.x)?;
        let mut smoothness = None;
        if self.k == 0 {
            let first = FirstStep { initial_step }.size(&self.x, &gradient, self.precision);
            self.step_size = Growing::with_ratio(first, initial_theta);
        } else if curvature::is_due(self.k, refresh_every) {
            smoothness = self.measure(objective, batch, &gradient)?;
            self.step_size.grow(gamma, smoothness.map(|l| alpha / l));
        } else {
            self.step_size.set(self.step_size.value);
        }
        let next = self.x.plus(-self.step_size.value, &gradient);
        self.last_x = std::mem::replace(&mut self.x, next);
        self.k += 1;
        Ok(Step::taken().with("step_size", self.step_size.value).with("smoothness", smoothness))
    }

    fn output(&self) -> &Tensor {
        &self.x
    }

    fn state(&mut self, state: &mut State) {
        state.field("x", &mut self.x);
        state.field("last_x", &mut self.last_x);
        state.field("k", &mut self.k);
        self.step_size.state("step_size", state);
    }
}

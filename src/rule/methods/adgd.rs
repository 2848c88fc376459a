//! Adaptive gradient descent: Algorithm 1 of Malitsky and Mishchenko, "Adaptive Gradient Descent
//! without Descent".
//!
//! ```text
//! Lₖ = ‖g(xᵏ) − g(xᵏ⁻¹)‖ / ‖xᵏ − xᵏ⁻¹‖     λₖ = min(√(1 + γθₖ₋₁) λₖ₋₁, α/Lₖ)
//! xᵏ⁺¹ = xᵏ − λₖ g(xᵏ)                      θₖ = λₖ/λₖ₋₁
//! ```
//!
//! On mini-batches the last step's gradient belongs to another function, so this rule becomes
//! [`adaptive_sgd`], as in the paper's network experiments.

use super::adaptive_sgd::{self, Estimate};
use crate::rule::parts::curvature::{self, FirstStep, Growing, PreviousPoint};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("adgd", "Steps by the local curvature; adaptive_sgd on mini-batches", build)
        .when_diverging(curvature::WHEN_DIVERGING)
}

options! {
    struct Options {
        /// γ, how fast the step may grow: 1 on the full batch, 0.02 on mini-batches
        gamma: Option<f64>, "non_negative";
        /// α, the step as a share of 1/L: 0.5 on the full batch, 1 on mini-batches
        alpha: Option<f64>, "positive";
        /// λ₀; if unset, √ε·max(1, ‖x‖)/‖g‖
        initial_step: Option<f64>, "positive";
        /// θ₀, which bounds the second step by √(1 + γθ₀)·λ₀; if unset, ∞
        initial_theta: Option<f64>, "non_negative";
        /// On mini-batches, as for adaptive_sgd
        estimate: Estimate;
        /// On mini-batches, as for adaptive_sgd
        refresh_every: Option<u64>, "positive";
    }
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    let stochastic = adaptive_sgd::Options::default();
    let refresh_every = *options.refresh_every.get_or_insert(stochastic.refresh_every);
    let Options { initial_step, initial_theta, estimate, .. } = *options;
    if !setting.is_deterministic {
        let gamma = *options.gamma.get_or_insert(stochastic.gamma);
        let alpha = *options.alpha.get_or_insert(stochastic.alpha);
        let mut options = adaptive_sgd::Options {
            gamma,
            alpha,
            initial_step,
            initial_theta,
            estimate,
            refresh_every,
        };
        return adaptive_sgd::build(&mut options, setting);
    }
    ensure!(
        refresh_every == 1 && estimate == Estimate::SameBatch,
        "`estimate` and `refresh_every` are for mini-batches: on the full batch the curvature \
         comes free. Remove them, or set batch_size"
    );
    Ok(Box::new(Adgd {
        precision: setting.precision,
        gamma: *options.gamma.get_or_insert(1.0),
        alpha: *options.alpha.get_or_insert(0.5),
        first_step: FirstStep { initial_step },
        initial_theta,
        x: setting.start(),
        previous: PreviousPoint::default(),
        step_size: Growing::new(0.0),
    }))
}

struct Adgd {
    precision: Precision,
    gamma: f64,
    alpha: f64,
    first_step: FirstStep,
    initial_theta: Option<f64>,
    x: Tensor,
    previous: PreviousPoint,
    step_size: Growing,
}

impl StepRule for Adgd {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let batch = objective.draw(Draw::Next);
        let (_, gradient) = objective.deferred_gradient(&batch, &self.x)?;
        let mut smoothness = None;
        if let Some(change) = self.previous.advance(&self.x, &gradient) {
            smoothness = change.smoothness();
            self.step_size.grow(self.gamma, smoothness.map(|l| self.alpha / l));
        } else {
            let first = self.first_step.size(&self.x, &gradient, self.precision);
            self.step_size = Growing::with_ratio(first, self.initial_theta);
        }
        self.x = self.x.plus(-self.step_size.value, &gradient);
        Ok(Step::taken().with("step_size", self.step_size.value).with("smoothness", smoothness))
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

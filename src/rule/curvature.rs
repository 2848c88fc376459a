//! What the rules of Malitsky and Mishchenko share: the estimate Lₖ, and a value that may grow
//! only so fast.

use tch::Tensor;

use crate::state::State;
use crate::vector::FlatVector;

pub(super) const WHEN_DIVERGING: &str = "the step outgrew the curvature estimate. Lower \
    rule.initial_step, rule.alpha or rule.gamma where the rule has them, or raise batch_size";

/// A point and the gradient there.
pub(super) type Sample<'a> = (&'a Tensor, &'a Tensor);

/// Lₖ = ‖Δg‖/‖Δx‖, or `None` if either is zero.
pub(super) fn smoothness(now: Sample, before: Sample) -> Option<f64> {
    let (moved, changed) = (now.0.distance(before.0), now.1.distance(before.1));
    (moved != 0.0 && changed != 0.0).then(|| changed / moved)
}

/// λ₀ = √ε·max(1, ‖x‖)/‖g‖. The paper's 1e-10 moves nothing in float32.
pub(super) fn default_initial_step(x: &Tensor, gradient: &Tensor) -> f64 {
    let length = gradient.length();
    x.epsilon().sqrt() * x.length().max(1.0) / if length > 0.0 { length } else { 1.0 }
}

/// λₖ with its ratio θₖ = λₖ/λₖ₋₁.
pub(super) struct Growing {
    pub value: f64,
    pub ratio: f64,
}

impl Growing {
    /// λ₀, with θ₀ = ∞.
    pub fn new(value: f64) -> Self {
        Self { value, ratio: f64::INFINITY }
    }

    /// λₖ = min(√(1 + γθₖ₋₁)·λₖ₋₁, `limit`). With no limit, θ = 1 stands in for ∞.
    pub fn grow(&mut self, gamma: f64, limit: Option<f64>) {
        let growth = match (self.ratio.is_infinite(), limit) {
            (true, Some(_)) => f64::INFINITY,
            (true, None) => (1.0 + gamma).sqrt(),
            (false, _) => (1.0 + gamma * self.ratio).sqrt(),
        };
        self.set((growth * self.value).min(limit.unwrap_or(f64::INFINITY)));
    }

    /// Kept finite and positive, or a long flat stretch would end in ∞·0.
    pub fn set(&mut self, value: f64) {
        let value = value.clamp(f64::MIN_POSITIVE, f64::MAX);
        self.ratio = value / self.value;
        self.value = value;
    }

    pub fn state(&mut self, name: &str, state: &mut State) {
        state.field(name, &mut self.value);
        state.field(&format!("{name}_ratio"), &mut self.ratio);
    }
}

//! What the rules that measure curvature share: the change between two points, the first step,
//! and a value that may grow only so fast.

use tch::Tensor;

use crate::device::precision::{BF16_EPSILON, Precision};
use crate::io::state::State;
use crate::math::vector::{FlatVector, Norm};
use crate::yaml::number::positive;
use crate::yaml::options;

pub(crate) const WHEN_DIVERGING: &str = "the step outgrew the curvature estimate. Lower \
    rule.initial_step, rule.alpha or rule.gamma where the rule has them, or raise batch_size";

/// Steps before `refresh_every` applies, in which λ finds its scale.
const SETTLING_STEPS: u64 = 20;

/// Whether step `k`, from 0, is to measure L, if there was a step before it.
pub(crate) fn is_due(k: u64, refresh_every: u64) -> bool {
    k < SETTLING_STEPS || (k + 1).is_multiple_of(refresh_every)
}

/// Lₖ = ‖Δg‖/‖Δx‖, or `None` if either is zero.
pub(crate) fn ratio(changed: f64, moved: f64) -> Option<f64> {
    (moved != 0.0 && changed != 0.0).then(|| changed / moved)
}

/// Two points and their gradients on one function, the newer first.
pub(crate) struct Change {
    pub x: [Tensor; 2],
    pub gradient: [Tensor; 2],
}

impl Change {
    pub fn smoothness(&self) -> Option<f64> {
        let [moved, changed] =
            [&self.x, &self.gradient].map(|[now, before]| Norm::between(now, before));
        ratio(changed.item(), moved.item())
    }

    /// Δx and Δg.
    pub fn differences(&self) -> [Tensor; 2] {
        [&self.x, &self.gradient].map(|[now, before]| now - before)
    }
}

/// The last step's point and gradient. Only for the full batch: the gradients of two different
/// batches must never be differenced.
#[derive(Default)]
pub(crate) struct PreviousPoint {
    x: Option<Tensor>,
    gradient: Option<Tensor>,
}

impl PreviousPoint {
    /// Remembers this point, and returns the change from the last one.
    pub fn advance(&mut self, x: &Tensor, gradient: &Tensor) -> Option<Change> {
        let last_x = self.x.replace(x.shallow_clone());
        let last_gradient = self.gradient.replace(gradient.shallow_clone());
        Some(Change {
            x: [x.shallow_clone(), last_x?],
            gradient: [gradient.shallow_clone(), last_gradient?],
        })
    }

    pub fn state(&mut self, state: &mut State) {
        state.field("last_x", &mut self.x);
        state.field("last_gradient", &mut self.gradient);
    }
}

options! {
    #[derive(Copy)]
    pub(crate) struct FirstStep {
        /// λ₀; if unset, √ε·max(1, ‖x‖)/‖g‖
        pub initial_step: Option<f64>, "positive";
    }
}

impl FirstStep {
    /// The default is the shortest step whose Δg is not mostly rounding. The paper's 1e-10 moves
    /// nothing in float32. In bfloat16 a step must be as long as the weights' rounding to be seen.
    pub fn size(self, x: &Tensor, gradient: &Tensor, precision: Precision) -> f64 {
        let share = if precision == Precision::Bf16 { BF16_EPSILON } else { x.epsilon().sqrt() };
        self.initial_step.unwrap_or_else(|| {
            let length = gradient.length();
            share * x.length().max(1.0) / if length > 0.0 { length } else { 1.0 }
        })
    }
}

/// λₖ with its ratio θₖ = λₖ/λₖ₋₁.
pub(crate) struct Growing {
    pub value: f64,
    pub ratio: f64,
}

impl Growing {
    /// λ₀, with θ₀ = ∞.
    pub fn new(value: f64) -> Self {
        Self::with_ratio(value, None)
    }

    /// λ₀, with θ₀ if one is given.
    pub fn with_ratio(value: f64, ratio: Option<f64>) -> Self {
        Self { value, ratio: ratio.unwrap_or(f64::INFINITY) }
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

//! What the rules in Nesterov's style share: a sequence y of results, and a sequence x that runs
//! ahead of it.

use tch::Tensor;

use crate::io::state::State;
use crate::rule::Setting;

/// β = (1 − q)/(1 + q), with q = √(μs) held at 1 or under.
pub(crate) fn for_convexity(convexity: f64, step_size: f64) -> f64 {
    let q = (convexity * step_size).sqrt().min(1.0);
    (1.0 - q) / (1.0 + q)
}

pub(crate) struct Iterates {
    /// Where the next gradient is taken.
    pub x: Tensor,
    /// The output point.
    pub y: Tensor,
}

impl Iterates {
    pub fn new(setting: &Setting) -> Self {
        Self { x: setting.start(), y: setting.start() }
    }

    /// x ← y⁺ + β(y⁺ − y), y ← y⁺.
    pub fn advance(&mut self, next_y: Tensor, momentum: f64) {
        self.x = next_y.lerp(&self.y, -momentum);
        self.y = next_y;
    }

    pub fn iterates(&self) -> Vec<Tensor> {
        vec![self.x.shallow_clone(), self.y.shallow_clone()]
    }

    pub fn state(&mut self, state: &mut State) {
        state.field("x", &mut self.x);
        state.field("y", &mut self.y);
    }
}

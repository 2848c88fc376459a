//! Averages of the iterates: x̄ ← x̄ + c·(x − x̄).

use tch::Tensor;

use crate::rule::Setting;
use crate::state::State;
use crate::vector::FlatVector;

/// c at step `t`, from 1, for an average that weighs step t by about t to the `power`. A power of 0
/// gives the plain mean.
pub(crate) fn polynomial_weight(t: u64, power: f64) -> f64 {
    (1.0 + power) / (t as f64 + power)
}

/// Schedule-Free's sequences: z takes the steps, x is their average, and the gradients are taken
/// between the two.
pub(crate) struct Averaged {
    pub x: Tensor,
    z: Tensor,
}

impl Averaged {
    pub fn new(setting: &Setting) -> Self {
        Self { x: setting.start(), z: setting.start() }
    }

    /// y = (1 − β)z + βx
    pub fn between(&self, momentum: f64) -> Tensor {
        self.z.lerp(&self.x, momentum)
    }

    /// z ← z − s·d, and then x ← x + c·(z − x).
    pub fn advance(&mut self, step_size: f64, direction: &Tensor, weight: f64) {
        self.z = self.z.plus(-step_size, direction);
        self.x = self.x.lerp(&self.z, weight);
    }

    /// z ← z + share·(anchor − z)
    pub fn decay_toward(&mut self, anchor: &Tensor, share: f64) {
        self.z = self.z.lerp(anchor, share);
    }

    pub fn state(&mut self, state: &mut State) {
        state.field("x", &mut self.x);
        state.field("z", &mut self.z);
    }
}

//! Polyak's step along a preconditioned gradient u, from running means: p = mean |f| / mean ⟨g, u⟩.

use crate::io::state::State;

/// The steps that the means span.
const WINDOW: f64 = 20.0;

#[derive(Default)]
pub(crate) struct PolyakStep {
    loss: f64,
    rate: f64,
}

impl PolyakStep {
    /// Takes in f and ⟨g, u⟩ of step `t`, from 1.
    pub fn update(&mut self, loss: f64, rate: f64, t: f64) -> f64 {
        let share = 1.0 / t.min(WINDOW);
        self.loss += share * (loss.abs() - self.loss);
        self.rate += share * (rate - self.rate);
        self.loss / self.rate.max(f64::MIN_POSITIVE)
    }

    pub fn state(&mut self, state: &mut State) {
        state.field("loss", &mut self.loss);
        state.field("rate", &mut self.rate);
    }
}

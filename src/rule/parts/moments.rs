//! Adam's second moment: v ← βv + (1 − β)g², and v̂ = v/(1 − βᵗ).

use anyhow::{Context, Result};
use tch::Tensor;

use crate::rule::Setting;
use crate::state::State;

/// Where 1 − βᵗ is divided out. These round differently, and each method rounds as its source does.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum BiasCorrection {
    None,
    AfterRoot,
    BeforeRoot,
    /// v̂ itself is what is kept.
    InUpdate,
}

pub(crate) struct SecondMoment {
    mean_square: Tensor,
    beta: f64,
    correction: BiasCorrection,
}

impl SecondMoment {
    pub fn new(setting: &Setting, beta: f64, correction: BiasCorrection) -> Self {
        Self { mean_square: setting.start.zeros_like(), beta, correction }
    }

    /// Takes in the gradient of step `t`, from 1, and gives √v̂.
    pub fn update(&mut self, gradient: &Tensor, t: f64) -> Tensor {
        let bias = 1.0 - self.beta.powf(t);
        let divisor = if self.correction == BiasCorrection::InUpdate { bias } else { 1.0 };
        let v = self.mean_square.lerp_(&gradient.square(), (1.0 - self.beta) / divisor);
        match self.correction {
            BiasCorrection::AfterRoot => v.sqrt().g_div_scalar_(bias.sqrt()),
            BiasCorrection::BeforeRoot => (v / bias).sqrt_(),
            BiasCorrection::None | BiasCorrection::InUpdate => v.sqrt(),
        }
    }

    pub fn state(&mut self, state: &mut State) {
        state.field("mean_square", &mut self.mean_square);
    }
}

/// β₁ and β₂, from the option `betas`.
pub(crate) fn betas(option: &[f64]) -> Result<[f64; 2]> {
    option.try_into().ok().context("`betas` takes two numbers, as in [0.9, 0.999]")
}

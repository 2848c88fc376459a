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

    /// v itself, for a rule that carries it into another basis.
    pub fn mean_square(&self) -> &Tensor {
        &self.mean_square
    }

    pub fn state(&mut self, state: &mut State) {
        state.field("mean_square", &mut self.mean_square);
    }
}

/// Both of Adam's moments, rounded as `torch.optim` rounds them.
pub(crate) struct AdamMoments {
    mean: Tensor,
    second_moment: SecondMoment,
    beta1: f64,
    eps: f64,
}

impl AdamMoments {
    pub fn new(setting: &Setting, betas: &[f64], eps: f64) -> Result<Self> {
        let [beta1, beta2] = self::betas(betas)?;
        let second_moment = SecondMoment::new(setting, beta2, BiasCorrection::AfterRoot);
        Ok(Self { mean: setting.start.zeros_like(), second_moment, beta1, eps })
    }

    /// Takes in the gradient of step `t`, from 1, and gives m/(√v̂ + eps) and m's bias, 1 − β₁ᵗ.
    pub fn update(&mut self, gradient: &Tensor, t: f64) -> (Tensor, f64) {
        _ = self.mean.lerp_(gradient, 1.0 - self.beta1);
        let mut scale = self.second_moment.update(gradient, t);
        scale += self.eps;
        (&self.mean / scale, 1.0 - self.beta1.powf(t))
    }

    pub fn state(&mut self, state: &mut State) {
        state.field("mean", &mut self.mean);
        self.second_moment.state(state);
    }
}

/// β₁ and β₂, from the option `betas`.
pub(crate) fn betas(option: &[f64]) -> Result<[f64; 2]> {
    option.try_into().ok().context("`betas` takes two numbers, as in [0.9, 0.999]")
}

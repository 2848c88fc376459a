//! Adam's second moment: v ← βv + (1 − β)g², and v̂ = v/(1 − βᵗ).

use anyhow::{Context, Result};
use tch::Tensor;

use crate::io::state::State;
use crate::math::fused::Elements;
use crate::rule::Setting;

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

    /// The formula for step `t`, from 1, and the v that it changes.
    pub fn at(&mut self, t: f64) -> (SecondMomentUpdate, &mut Tensor) {
        let (bias, correction) = (1.0 - self.beta.powf(t), self.correction);
        let divisor = if correction == BiasCorrection::InUpdate { bias } else { 1.0 };
        let update = SecondMomentUpdate { weight: (1.0 - self.beta) / divisor, bias, correction };
        (update, &mut self.mean_square)
    }

    /// v itself, for a rule that carries it into another basis.
    pub fn mean_square(&mut self) -> &mut Tensor {
        &mut self.mean_square
    }

    pub fn state(&mut self, state: &mut State) {
        state.field("mean_square", &mut self.mean_square);
    }
}

#[derive(Clone, Copy)]
pub(crate) struct SecondMomentUpdate {
    weight: f64,
    bias: f64,
    correction: BiasCorrection,
}

impl SecondMomentUpdate {
    /// Takes `g` into `v`, and gives √v̂.
    #[inline(always)]
    pub fn root<E: Elements>(self, v: &mut E, g: &E) -> E {
        *v = v.lerp(&g.square(), self.weight);
        match self.correction {
            BiasCorrection::AfterRoot => v.sqrt() / self.bias.sqrt(),
            BiasCorrection::BeforeRoot => (v.shallow_clone() / self.bias).sqrt(),
            BiasCorrection::None | BiasCorrection::InUpdate => v.sqrt(),
        }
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

    /// The formula for step `t`, from 1, and the m and v that it changes.
    pub fn at(&mut self, t: f64) -> (AdamUpdate, [&mut Tensor; 2]) {
        let (beta1, eps, bias) = (self.beta1, self.eps, 1.0 - self.beta1.powf(t));
        let (second_moment, v) = self.second_moment.at(t);
        (AdamUpdate { beta1, eps, bias, second_moment }, [&mut self.mean, v])
    }

    pub fn state(&mut self, state: &mut State) {
        state.field("mean", &mut self.mean);
        self.second_moment.state(state);
    }
}

#[derive(Clone, Copy)]
pub(crate) struct AdamUpdate {
    beta1: f64,
    eps: f64,
    /// m's, 1 − β₁ᵗ.
    pub bias: f64,
    second_moment: SecondMomentUpdate,
}

impl AdamUpdate {
    /// Takes `g` into the moments, and gives m/(√v̂ + eps).
    #[inline(always)]
    pub fn direction<E: Elements>(self, [m, v]: [&mut E; 2], g: &E) -> E {
        *m = m.lerp(g, 1.0 - self.beta1);
        m.shallow_clone() / (self.second_moment.root(v, g) + self.eps)
    }
}

/// β₁ and β₂, from the option `betas`.
pub(crate) fn betas(option: &[f64]) -> Result<[f64; 2]> {
    option.try_into().ok().context("`betas` takes two numbers, as in [0.9, 0.999]")
}

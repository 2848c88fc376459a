//! Muon (Jordan et al., "Muon: An optimizer for hidden layers in neural networks"), with the options
//! of `torch.optim.Muon`. For each matrix, with a convolution as (outputs, everything else):
//!
//! ```text
//! B ← μB + (1 − μ)G     O = NewtonSchulz(μB + (1 − μ)G)     W ← (1 − sλ)W − s·r(shape)·O
//! ```
//!
//! AdamW takes the other tensors.

use anyhow::Context;
use tch::Kind;

use crate::device::precision::Bf16Support;
use crate::math::layout::{NamedParameter, Role};
use crate::math::matmul::{Finish, multiply, product};
use crate::math::patterns::Patterns;
use crate::rule::parts::clipping::Clipping;
use crate::rule::parts::moments::AdamMoments;
use crate::rule::parts::schedule::{Schedule, StepSizes};
use crate::rule::prelude::*;

/// a, b and c in X ← aX + (bXXᵀ + c(XXᵀ)²)X. They lift small singular values as fast as may be.
const NEWTON_SCHULZ: [f64; 3] = [3.4445, -4.775, 2.0315];
/// The multiplications in XXᵀ from which bfloat16 is faster, on a Zen 5.
const BF16_WORK: i64 = 1 << 23;
const ADAMW_EPS: f64 = 1e-8;

pub(super) fn rule() -> Rule {
    Rule::new("muon", "torch.optim.Muon on the matrices, and AdamW on the rest", build)
        .decays_weights()
        .takes_groups()
}

options! {
    struct Options {
        /// The matrices' learning rate
        step_size: f64 = 1e-3, "positive";
        /// μ
        momentum: f64 = 0.95, "fraction";
        /// Whether the momentum looks ahead
        nesterov: bool = true;
        /// The Newton–Schulz steps
        ns_steps: u64 = 5, "positive";
        /// The least norm that a matrix is divided by
        eps: f64 = 1e-7, "positive";
        /// How a matrix's shape scales its step
        adjust_lr_fn: Adjustment = Adjustment::Original;
        /// Matrices to leave to AdamW, such as the last layer, by name or wildcard
        exclude: Vec<String>;
        /// AdamW's learning rate; if unset, step_size
        adamw_step_size: Option<f64>, "positive";
        /// AdamW's β₁ and β₂
        betas: Vec<f64> = vec![0.9, 0.999], "fraction";
        schedule: Schedule;
        /// The longest gradient; a longer one is scaled down to it
        clip_norm: Option<f64>, "positive";
    }
}

#[derive(Clone, Copy, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Adjustment {
    Original,
    MatchRmsAdamw,
    SpectralUnclamped,
}

impl Adjustment {
    fn factor(self, sides: [i64; 2]) -> f64 {
        let [outputs, inputs] = sides.map(|side| side as f64);
        match self {
            Self::Original => (outputs / inputs).max(1.0).sqrt(),
            Self::MatchRmsAdamw => 0.2 * outputs.max(inputs).sqrt(),
            Self::SpectralUnclamped => (outputs / inputs).sqrt(),
        }
    }
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    ensure!(options.ns_steps < 100, "`ns_steps` must be under 100. The usual number is 5");
    let excluded = Patterns::new(&options.exclude, &setting.names()).context("in `exclude`")?;
    let is_chosen =
        |one: &&NamedParameter| one.role() == Role::Matrix && !excluded.choose(one.name());
    let at_rest =
        |matrix: &NamedParameter| (matrix.clone(), matrix.as_matrix(&setting.start).zeros_like());
    Ok(Box::new(Muon {
        options: options.clone(),
        decay: setting.weight_decay,
        step_sizes: options.schedule.start(options.step_size, setting)?,
        x: setting.start(),
        momenta: setting.parameters.iter().filter(is_chosen).map(at_rest).collect(),
        adam: AdamMoments::new(setting, &options.betas, ADAMW_EPS)?,
    }))
}

/// About UVᵀ, for a `matrix` of UΣVᵀ.
fn orthogonalise(matrix: &Tensor, options: &Options) -> Tensor {
    // XXᵀ is smaller for the wide one of a matrix and its transpose.
    if matrix.size()[0] > matrix.size()[1] {
        return orthogonalise(&matrix.tr().contiguous(), options).tr();
    }
    let [a, b, c] = NEWTON_SCHULZ;
    let mut x = matrix.to_kind(quickest_dtype(matrix));
    x = &x / x.norm().clamp_min(options.eps);
    for _ in 0..options.ns_steps {
        let gram = product(&x, &x.tr());
        let (mut factor, mut next) = (&gram * b, &x * a);
        multiply(&mut factor, [&(&gram * c), &gram], Finish::ADD);
        multiply(&mut next, [&factor, &x], Finish::ADD);
        x = next;
    }
    x.to_kind(matrix.kind())
}

/// PyTorch always iterates in bfloat16, which the iteration forgives. float64 is asked for to be exact.
fn quickest_dtype(matrix: &Tensor) -> Kind {
    let is_large = matrix.size()[0] * matrix.numel() as i64 >= BF16_WORK;
    let has_bf16 =
        matches!(Bf16Support::of(matrix.device()), Bf16Support::Fast(_) | Bf16Support::Modest(_));
    if matrix.kind() == Kind::Float && is_large && has_bf16 {
        Kind::BFloat16
    } else {
        matrix.kind()
    }
}

struct Muon {
    options: Options,
    decay: f64,
    step_sizes: StepSizes,
    x: Tensor,
    /// Each matrix, and its B.
    momenta: Vec<(NamedParameter, Tensor)>,
    adam: AdamMoments,
}

impl StepRule for Muon {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let Options { momentum, nesterov, adjust_lr_fn, clip_norm, .. } = self.options;
        let batch = objective.draw(Draw::Next);
        let (_, gradient) = objective.deferred_gradient(&batch, &self.x)?;
        let gradient = Clipping { max_norm: clip_norm, weight_decay: 0.0 }.apply(gradient, &self.x);
        let step_size = self.step_sizes.advance();
        let ratio = self.options.adamw_step_size.map_or(1.0, |peak| peak / self.step_sizes.peak());

        let (adam, moments) = self.adam.at(self.step_sizes.taken());
        let adamw_step = ratio * step_size;
        let shrink = 1.0 - adamw_step * self.decay;
        let ([next], []) = fused!([&self.x, &gradient], moments, |[x, g], moments| {
            ([(x * shrink).plus(-adamw_step / adam.bias, &adam.direction(moments, g))], [])
        });
        for (matrix, mean) in &mut self.momenta {
            let grad = matrix.as_matrix(&gradient);
            let mean = mean.lerp_(&grad, 1.0 - momentum);
            let ahead = if nesterov { grad.lerp(&mean, momentum) } else { mean };
            let change = orthogonalise(&ahead, &self.options)
                * (step_size * adjust_lr_fn.factor(matrix.sides()));
            let decayed = matrix.as_matrix(&self.x) * (1.0 - step_size * self.decay);
            matrix.as_matrix(&next).copy_(&(decayed - change));
        }
        self.x = next;
        Ok(Step::taken().with("step_size", step_size))
    }

    fn output(&self) -> &Tensor {
        &self.x
    }

    fn queries(&self) -> Queries {
        Queries::Gradient
    }

    fn state(&mut self, state: &mut State) {
        state.field("x", &mut self.x);
        for (matrix, mean) in &mut self.momenta {
            state.field(&format!("momentum.{}", matrix.name()), mean);
        }
        self.adam.state(state);
        self.step_sizes.state(state);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_matrix_comes_out_as_in_float64_up_to_bfloat16s_rounding() {
        let matrix =
            Tensor::arange(512 * 128, tch::kind::DOUBLE_CPU).square().sin().view([512, 128]);
        let [narrow, exact] = [Kind::Float, Kind::Double]
            .map(|kind| orthogonalise(&matrix.to_kind(kind), &Options::default()));
        let error = ((&narrow - &exact).norm() / exact.norm()).double_value(&[]);
        let has_bf16 = Bf16Support::of(matrix.device()) != Bf16Support::None;
        assert!(narrow.kind() == Kind::Float && error < 0.03, "{error}");
        assert_eq!(error > 1e-4, has_bf16, "{error}");
    }
}

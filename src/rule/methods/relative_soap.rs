//! Our own heuristic, with no proof: `relative_step`'s averaging and safeguard, with Adam's second
//! moment kept in the eigenbases of each matrix's gradients, as in SOAP, and each tensor's step a
//! share of its own size σ. R is the rotation into those bases. For step t on a batch of b samples:
//!
//! ```text
//! y = 0.3z + 0.7x      ĝ = R·g(y)      u = σ·clip(ĝ/(√v̂ + eps), ±3)      p = mean |f| / mean ⟨ĝ, u⟩
//! s₀ = 0.18·√(b/128)      s = min(1, t/12)·min(clamp(s₀, 0.4p, 8p), 0.3·max(1, rms(y/σ)))
//! z ← z + min(1, s/s₀)·(x⁰ − z)/(t + 100) − s·Rᵀu      x ← x + 4/(t + 3)·(z − x)
//! ```
//!
//! The means in p span 20 steps. At each renewal of the bases, eps and rms(y/σ) are measured again.
//! p is the inverse of the curvature that a loss with a least value of 0 would need, and takes over
//! when the inputs are far from unit scale. docs/reference/auto.md defines R and σ.

use crate::math::layout::NamedParameter;
use crate::math::random::{Purpose, Random};
use crate::math::vector::Norm;
use crate::rule::parts::averaging::{Averaged, polynomial_weight};
use crate::rule::parts::eigenbases::{Eigenbases, RANK, Timetable};
use crate::rule::parts::moments::{BiasCorrection, SecondMoment};
use crate::rule::parts::polyak_step::PolyakStep;
use crate::rule::parts::weight_sizes::weight_sizes;
use crate::rule::prelude::*;

/// How near the average the gradient is taken.
const MOMENTUM: f64 = 0.7;
/// The average weighs step t by about t to this power.
const AVERAGING_POWER: f64 = 3.0;
/// β₂
const BETA2: f64 = 0.98;
/// eps as a share of the tensor's mean √v̂. Directions with far less gradient hold mostly noise.
const DAMPING: f64 = 0.1;
/// And of the mean over all tensors, for one whose gradient is only rounding, as a bias's is before
/// a BatchNorm.
const OVERALL_DAMPING: f64 = 1e-4;
/// Keeps a zero gradient from 0/0.
const MIN_EPS: f64 = 1e-30;
/// The most that an entry of ĝ counts for, in units of √v̂, which lags when a basis turns.
const CLIP: f64 = 3.0;
/// The step as a share of each tensor's size, at the usual batch.
const USUAL_SHARE: f64 = 0.18;
const USUAL_BATCH: f64 = 128.0;
/// The multiples of Polyak's step that it must lie between.
const POLYAK_RANGE: [f64; 2] = [0.4, 8.0];
/// A long step flattens the loss, which lengthens Polyak's step. This share of the weights' present
/// size bounds that feedback.
const MAX_SHARE: f64 = 0.3;
const WARMUP_STEPS: f64 = 12.0;
/// z decays by 1/(t + this) a step, so that old noise fades over a time like the run's own so far.
/// It decays toward the start and not toward 0, which spares pretrained weights and gains.
const DECAY_DELAY: f64 = 100.0;

pub(super) fn rule() -> Rule {
    let summary = "relative_step in the eigenbases of each matrix's gradients; nothing to tune";
    Rule::new("relative_soap", summary, |_: &mut NoOptions, setting| Ok(build(setting)))
        .when_diverging(EXTREME_DATA)
}

pub(super) fn build(setting: &Setting) -> Box<dyn StepRule> {
    Box::new(RelativeSoap {
        parameters: setting.parameters.clone(),
        start: setting.start(),
        sizes: weight_sizes(setting),
        at: Averaged::new(setting, MOMENTUM),
        bases: Eigenbases::new(
            &setting.parameters,
            |_| true,
            RANK,
            Random::new(setting.seed, Purpose::Rule),
            &setting.start,
        ),
        second_moment: SecondMoment::new(setting, BETA2, BiasCorrection::InUpdate),
        eps: setting.start.zeros_like(),
        growth: 1.0,
        polyak: PolyakStep::default(),
        t: 0,
    })
}

struct RelativeSoap {
    parameters: Vec<NamedParameter>,
    start: Tensor,
    /// σ
    sizes: Tensor,
    at: Averaged,
    bases: Eigenbases,
    second_moment: SecondMoment,
    /// This and the next change slowly, and are measured when the bases are renewed.
    eps: Tensor,
    /// max(1, rms(y/σ))
    growth: f64,
    polyak: PolyakStep,
    t: u64,
}

impl RelativeSoap {
    fn measure_eps(&mut self, projected: &Tensor) {
        // √v̂ as this step will leave it.
        let (second_moment, v) = self.second_moment.at(self.t as f64);
        let ([root], []) = fused!([projected, v], [], |[g, v], []| {
            ([second_moment.root(&mut v.shallow_clone(), g)], [])
        });
        let least = root.mean(None) * OVERALL_DAMPING + MIN_EPS;
        for parameter in &self.parameters {
            let eps = parameter.entries(&root).mean(None) * DAMPING + &least;
            parameter.entries(&self.eps).copy_(&eps);
        }
    }
}

impl StepRule for RelativeSoap {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let y = self.at.between();
        let batch = objective.draw(Draw::Next);
        let (loss, gradient) = objective.deferred_gradient(&batch, &y)?;
        self.t += 1;
        let t = self.t as f64;
        let due = Timetable::at(self.t);
        let is_renewal = due.renews;

        let projected = self.bases.packing.pack(&gradient.copy());
        self.bases.project(&projected, |_| due);
        let projected = self.bases.packing.unpack(projected);
        if is_renewal {
            self.measure_eps(&projected);
        }
        let relative_length = is_renewal.then(|| Norm::of(&(&y / &self.sizes)));
        let (second_moment, v) = self.second_moment.at(t);
        // ĝ becomes u where it lies.
        let mut direction = projected;
        let ([], [rate]) =
            fused!([&self.eps, &self.sizes], [&mut direction, v], |[eps, size], [g, v]| {
                let u = (&*g / (second_moment.root(v, g) + eps)).clamp(-CLIP, CLIP) * size;
                let rate = &*g * &u;
                *g = u;
                ([], [rate])
            });
        let rate = rate.item();
        if !rate.is_finite() {
            return Ok(Step::diverged());
        }

        if let Some(length) = relative_length {
            self.growth = (length.item() / (y.numel() as f64).sqrt()).max(1.0);
        }
        let polyak = self.polyak.update(loss.item(), rate, t);
        let usual = USUAL_SHARE * (batch.size() as f64 / USUAL_BATCH).sqrt();
        let guarded = usual.max(POLYAK_RANGE[0] * polyak).min(POLYAK_RANGE[1] * polyak);
        let step_size = (t / WARMUP_STEPS).min(1.0) * guarded.min(MAX_SHARE * self.growth);
        let decay = (step_size / usual).min(1.0) / (t + DECAY_DELAY);
        let direction = self.bases.packing.pack(&direction);
        self.bases.project_back(&direction);
        let direction = self.bases.packing.unpack(direction);
        let (average, x, z_and_y) = self.at.update(polynomial_weight(self.t, AVERAGING_POWER));
        ([self.at.x], []) =
            fused!([x, &self.start, &direction], z_and_y, |[x, start, u], [z, y]| {
                *z = z.lerp(start, decay).plus(-step_size, u);
                ([average.follow(x, z, y)], [])
            });

        if is_renewal {
            let v = self.second_moment.mean_square();
            let packed = self.bases.packing.pack(v);
            self.bases.renew(&packed, |_| due);
            *v = self.bases.packing.unpack(packed);
        }
        Ok(Step::taken().with("step_size", step_size).with("polyak_step", polyak))
    }

    fn output(&self) -> &Tensor {
        &self.at.x
    }

    fn is_output_apart(&self) -> bool {
        true
    }

    fn queries(&self) -> Queries {
        Queries::GradientAndLoss
    }

    fn iterates(&mut self) -> Vec<Tensor> {
        self.at.iterates()
    }

    fn state(&mut self, state: &mut State) {
        state.field("start", &mut self.start);
        state.field("sizes", &mut self.sizes);
        self.at.state(state);
        for (at, parameter) in self.parameters.iter().enumerate() {
            state
                .group(&format!("basis.{}", parameter.name()), |state| self.bases.state(at, state));
        }
        self.second_moment.state(state);
        state.field("eps", &mut self.eps);
        state.field("growth", &mut self.growth);
        self.polyak.state(state);
        state.field("t", &mut self.t);
    }
}

//! Our own heuristic, with no proof. It is Schedule-Free Adam's iteration, whose step is a share of
//! the starting weights' size, unless Polyak's step p in Adam's metric shows that the problem has
//! another scale. For step t on a batch of b samples:
//!
//! ```text
//! y = 0.1z + 0.9x      u = g(y)/(√v̂ + eps)      p = mean |f| / mean ⟨g, u⟩
//! s = min(clamp(0.08·√(b/128)·rms(x⁰), p/2, 8p), 0.15·rms(y))
//! z ← z − min(1, t/30)·s·u      x ← x + 3/(t + 2)·(z − x)
//! ```
//!
//! The means in p span 20 steps. If x⁰ = 0, the bound on s is left out. AdGD's estimate in place of
//! p would cost a second gradient, and gives too short steps on the plateau where a small CNN starts.

use crate::math::vector::rms;
use crate::rule::parts::averaging::{Averaged, polynomial_weight};
use crate::rule::parts::moments::{BiasCorrection, SecondMoment};
use crate::rule::parts::polyak_step::PolyakStep;
use crate::rule::prelude::*;

/// How near the average the gradient is taken.
const MOMENTUM: f64 = 0.9;
/// The average weighs step t by about t to this power.
const AVERAGING_POWER: f64 = 2.0;
/// β₂
const BETA2: f64 = 0.99;
/// eps as a share of the mean of √v̂, so that the loss's units don't matter.
const DAMPING: f64 = 1e-4;
/// The step as a share of the starting weights' size, at the usual batch.
const SHARE_OF_START: f64 = 0.08;
const USUAL_BATCH: f64 = 128.0;
/// The multiples of Polyak's step that it must lie between.
const POLYAK_RANGE: [f64; 2] = [0.5, 8.0];
/// A long step flattens the loss, which lengthens Polyak's step. This share of the weights' size
/// bounds that feedback.
const MAX_SHARE: f64 = 0.15;
const WARMUP_STEPS: f64 = 30.0;

pub(super) fn rule() -> Rule {
    let summary = "Schedule-Free Adam whose step is a share of the weights' size; nothing to tune";
    Rule::new("relative_step", summary, |_: &mut NoOptions, setting| Ok(build(setting)))
        .when_diverging(EXTREME_DATA)
}

pub(super) fn build(setting: &Setting) -> Box<dyn StepRule> {
    Box::new(RelativeStep {
        at: Averaged::new(setting, MOMENTUM),
        second_moment: SecondMoment::new(setting, BETA2, BiasCorrection::InUpdate),
        start_size: rms(&setting.start),
        polyak: PolyakStep::default(),
        t: 0,
    })
}

struct RelativeStep {
    at: Averaged,
    second_moment: SecondMoment,
    start_size: f64,
    polyak: PolyakStep,
    t: u64,
}

impl RelativeStep {
    /// `growth` is rms(y)/rms(x⁰).
    fn step_size(&self, polyak: f64, samples: usize, growth: f64) -> f64 {
        let usual = SHARE_OF_START * (samples as f64 / USUAL_BATCH).sqrt() * self.start_size;
        let step_size = usual.max(POLYAK_RANGE[0] * polyak).min(POLYAK_RANGE[1] * polyak);
        // A start at zero has no size to go by, and the bound would hold it there.
        if self.start_size == 0.0 {
            return step_size;
        }
        step_size.min(MAX_SHARE * growth * self.start_size)
    }
}

impl StepRule for RelativeStep {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let y = self.at.between();
        let batch = objective.draw(Draw::Next);
        let (loss, gradient) = objective.deferred_gradient(&batch, &y)?;
        self.t += 1;
        let t = self.t as f64;

        let (second_moment, v) = self.second_moment.at(t);
        let ([], [roots]) =
            fused!([&gradient], [&mut *v], |[g], [v]| ([], [second_moment.root(v, g)]));
        let eps = roots / y.numel() as f64 * DAMPING;
        let (v, damping) = (v.shallow_clone(), eps.to_tensor(&y));
        // In units of the start, where squares stay in range.
        let unit = self.start_size.recip();
        let ([], [rate, squares]) =
            fused!([&gradient, &v, &damping, &y], [], |[g, v, eps, y], []| {
                ([], [g * (g / (v.sqrt() + eps)), (y * unit).square()])
            });
        match eps.item() {
            0.0 => return Ok(Step::taken()),
            eps if !eps.is_finite() => return Ok(Step::diverged()),
            _ => {}
        }

        let polyak = self.polyak.update(loss.item(), rate.item(), t);
        let growth = (squares.item() / y.numel() as f64).sqrt();
        let step_size = (t / WARMUP_STEPS).min(1.0) * self.step_size(polyak, batch.size(), growth);

        let (average, x, z_and_y) = self.at.update(polynomial_weight(self.t, AVERAGING_POWER));
        ([self.at.x], []) =
            fused!([x, &gradient, &v, &damping], z_and_y, |[x, g, v, eps], [z, y]| {
                *z = z.plus(-step_size, &(g / (v.sqrt() + eps)));
                ([average.follow(x, z, y)], [])
            });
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
        self.at.state(state);
        self.second_moment.state(state);
        state.field("start_size", &mut self.start_size);
        self.polyak.state(state);
        state.field("t", &mut self.t);
    }
}

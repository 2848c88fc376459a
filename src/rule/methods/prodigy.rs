//! Prodigy, in its Adam form: Mishchenko and Defazio, "Prodigy: An Expeditiously Adaptive
//! Parameter-Free Learner". d grows toward the distance to a solution, and γ is the schedule.
//!
//! ```text
//! m ← β₁m + (1 − β₁)dg          v ← β₂v + (1 − β₂)d²g²
//! r ← √β₂·r + γd²⟨g, x⁰ − x⟩    u ← √β₂·u + γd²g          d⁺ = max(d, r/‖u‖₁)
//! x ← (1 − γd·`weight_decay`)x − γd·m/(√v + d⁺·eps)
//! ```

use crate::rule::parts::moments::{self, BiasCorrection, SecondMoment};
use crate::rule::parts::schedule::{Schedule, StepSizes};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("prodigy", "Adam that steps by an estimate of the distance to a solution", build)
        .decays_weights()
        .when_diverging("the distance was overestimated. Lower rule.step_size")
}

options! {
    struct Options {
        /// γ, a factor on the estimated step
        step_size: f64 = 1.0, "positive";
        /// d₀
        initial_distance: f64 = 1e-6, "positive";
        /// β₁ and β₂, the memories of the gradient and of its square
        betas: Vec<f64> = vec![0.9, 0.999], "fraction";
        /// Added to the denominator, times d
        eps: f64 = 1e-8, "positive";
        schedule: Schedule;
    }
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    let [beta1, beta2] = moments::betas(&options.betas)?;
    Ok(Box::new(Prodigy {
        betas: [beta1, beta2],
        eps: options.eps,
        decay: setting.weight_decay,
        unit: options.initial_distance,
        factors: options.schedule.start(options.step_size, setting)?,
        start: setting.start(),
        x: setting.start(),
        mean: setting.start.zeros_like(),
        second_moment: SecondMoment::new(setting, beta2, BiasCorrection::None),
        gradient_sum: setting.start.zeros_like(),
        progress: 0.0,
        distance: options.initial_distance,
    }))
}

struct Prodigy {
    betas: [f64; 2],
    eps: f64,
    decay: f64,
    /// d₀. r and u are kept divided by it, or d² would vanish in float32.
    unit: f64,
    factors: StepSizes,
    start: Tensor,
    x: Tensor,
    mean: Tensor,
    second_moment: SecondMoment,
    /// u
    gradient_sum: Tensor,
    /// r
    progress: f64,
    distance: f64,
}

impl StepRule for Prodigy {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let batch = objective.draw(Draw::Next);
        let (_, gradient) = objective.deferred_gradient(&batch, &self.x)?;
        let ([beta1, beta2], d) = (self.betas, self.distance);
        let step_size = self.factors.advance() * d;
        let (weight, memory) = (step_size * d / self.unit, beta2.sqrt());
        let (second_moment, v) = self.second_moment.at(self.factors.taken());
        let ([root], [gain, total]) = fused!(
            [&gradient, &self.start, &self.x],
            [&mut self.mean, v, &mut self.gradient_sum],
            |[g, start, x], [m, v, u]| {
                let scaled = g * d;
                *m = m.lerp(&scaled, 1.0 - beta1);
                *u = (&*u * memory).plus(weight, g);
                ([second_moment.root(v, &scaled)], [g * (start - x), u.abs()])
            }
        );
        self.progress = memory * self.progress + weight * gain.item();
        if total.item() > 0.0 {
            self.distance = d.max(self.progress / total.item());
        }

        let (shrink, eps) = (1.0 - step_size * self.decay, self.distance * self.eps);
        ([self.x], []) = fused!([&self.x, &self.mean, &root], [], |[x, m, root], []| {
            ([(x * shrink).plus(-step_size, &(m / (root + eps)))], [])
        });
        Ok(Step::taken().with("step_size", step_size).with("distance", self.distance))
    }

    fn output(&self) -> &Tensor {
        &self.x
    }

    fn queries(&self) -> Queries {
        Queries::Gradient
    }

    fn state(&mut self, state: &mut State) {
        state.field("start", &mut self.start);
        state.field("x", &mut self.x);
        state.field("mean", &mut self.mean);
        self.second_moment.state(state);
        state.field("gradient_sum", &mut self.gradient_sum);
        state.field("progress", &mut self.progress);
        state.field("distance", &mut self.distance);
        self.factors.state(state);
    }
}

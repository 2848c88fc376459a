//! Accelerated Armijo search with an adaptive batch: Algorithm 3 of Ogaltsov, Dvinskikh,
//! Dvurechensky, Gasnikov and Spokoiny, "Adaptive Gradient Descent for Convex and Non-Convex
//! Stochastic Optimization".
//!
//! ```text
//! L ← L/2; draw r = ΩaD₀/ε samples; then, doubling L until the last line holds:
//! a = (1 + √(1 + 8AL))/(4L)     y = (au + Ax)/(A + a)
//! u⁺ = u − a·g(y)               x⁺ = (au⁺ + Ax)/(A + a)
//! f(x⁺) ≤ f(y) + ⟨g(y), x⁺ − y⟩ + L‖x⁺ − y‖² + ΩD₀/(Lr)
//! ```

use super::armijo_batch::{Options, WHEN_DIVERGING};
use crate::rule::parts::output::Output;
use crate::rule::parts::search::{self, MAX_TRIALS};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("armijo_batch_accel", "Accelerated Armijo search on a growing batch", build)
        .batches(Batches::Own)
        .when_diverging(WHEN_DIVERGING)
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    options.check()?;
    ensure!(
        options.output == Output::Last,
        "the output of armijo_batch_accel is its last x, itself an average. Remove `output`"
    );
    Ok(Box::new(ArmijoBatchAccel {
        precision: setting.precision,
        options: *options,
        x: setting.start(),
        u: setting.start(),
        total_weight: 0.0,
        smoothness: options.initial_smoothness,
    }))
}

struct ArmijoBatchAccel {
    precision: Precision,
    options: Options,
    x: Tensor,
    u: Tensor,
    /// A
    total_weight: f64,
    smoothness: f64,
}

impl ArmijoBatchAccel {
    /// a
    fn weight(&self) -> f64 {
        (1.0 + (1.0 + 8.0 * self.total_weight * self.smoothness).sqrt()) / (4.0 * self.smoothness)
    }
}

impl StepRule for ArmijoBatchAccel {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let Options { omega, variance, epsilon, line_search, .. } = self.options;
        self.smoothness = self.options.first_trial(self.smoothness);
        let r = self.options.wanted_batch(omega * self.weight() * variance / epsilon);
        let (batch, note) = self.options.draw(objective, r);
        let (mut last_loss, mut promised) = (f64::NAN, f64::NAN);
        for trials in 1..=MAX_TRIALS {
            let (a, l) = (self.weight(), self.smoothness);
            let share = a / (self.total_weight + a);
            let y = self.x.lerp(&self.u, share);
            let (loss, gradient) = objective.gradient(&batch, &y)?;
            // Since 2La² = A + a, x⁺ − y is −g/(2L), and the test's middle terms are −‖g‖²/(4L).
            let x = y.plus(-share * a, &gradient);
            (last_loss, promised) = (loss, gradient.inner_product(&gradient) / (4.0 * l));
            let tolerance = search::tolerance(self.precision, &batch, loss);
            let bound = loss - promised + omega * variance / (l * r) + tolerance;
            if !line_search || search::passes(objective.loss(&batch, &x)?, bound) {
                (self.x, self.u) = (x, self.u.plus(-a, &gradient));
                self.total_weight += a;
                return Ok(Step::taken()
                    .with("step_size", share * a)
                    .with("smoothness", l)
                    .with("trials", f64::from(trials))
                    .with_note(note));
            }
            self.smoothness *= 2.0;
        }
        Ok(search::failed(&batch, &self.x, last_loss, promised))
    }

    fn output(&self) -> &Tensor {
        &self.x
    }

    fn state(&mut self, state: &mut State) {
        state.field("x", &mut self.x);
        state.field("u", &mut self.u);
        state.field("total_weight", &mut self.total_weight);
        state.field("smoothness", &mut self.smoothness);
    }
}

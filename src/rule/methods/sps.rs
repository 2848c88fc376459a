//! The stochastic Polyak step, with the smoothed bound of its experiments: Loizou, Vaswani, Laradji
//! and Lacoste-Julien, "Stochastic Polyak Step-size for SGD: An Adaptive Learning Rate for Fast
//! Convergence". For a batch of b of the n samples, whose loss is never under ℓ:
//!
//! ```text
//! s ← min((f − ℓ)/(c‖g‖²), τ^(b/n)·s)     x ← x − s·g
//! ```

use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("sps", "SGD with Polyak's step on each batch", build)
        .when_diverging("rule.lower_bound is far below the losses. Raise it, or rule.c")
}

options! {
    #[derive(Copy)]
    struct Options {
        /// Divides the step
        c: f64 = 0.5, "positive";
        /// τ, how much the step may grow in an epoch
        growth: f64 = 2.0, "at_least_one";
        /// The step before the first
        initial_step: f64 = 1.0, "positive";
        /// ℓ, the least that a batch's loss can be
        lower_bound: f64 = 0.0, "finite";
    }
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    Ok(Box::new(Sps { options: *options, x: setting.start(), step_size: options.initial_step }))
}

struct Sps {
    options: Options,
    x: Tensor,
    step_size: f64,
}

impl StepRule for Sps {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let Options { c, growth, lower_bound, .. } = self.options;
        let batch = objective.draw(Draw::Next);
        let (loss, gradient) = objective.gradient(&batch, &self.x)?;
        let (gap, norm) = (loss - lower_bound, gradient.length());
        // A step of 0 would hold every later one at 0, so such a batch is passed over.
        if gap <= 0.0 || norm == 0.0 {
            let note = format!("a batch's loss, {loss}, is under rule.lower_bound. Lower that");
            return Ok(Step::taken().with_note((gap < 0.0).then_some(note)));
        }
        let bound = self.step_size * growth.powf(batch.size() as f64 / objective.samples() as f64);
        self.step_size = (gap / norm / norm / c).min(bound);
        self.x = self.x.plus(-self.step_size, &gradient);
        Ok(Step::taken().with("step_size", self.step_size))
    }

    fn output(&self) -> &Tensor {
        &self.x
    }

    fn queries(&self) -> Queries {
        Queries::GradientAndLoss
    }

    fn state(&mut self, state: &mut State) {
        state.field("x", &mut self.x);
        state.field("step_size", &mut self.step_size);
    }
}

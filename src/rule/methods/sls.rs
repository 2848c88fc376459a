//! SGD with an Armijo search on each batch: Vaswani, Mishkin, Laradji, Schmidt, Gidel and
//! Lacoste-Julien, "Painless Stochastic Gradient: Interpolation, Line-Search, and Convergence
//! Rates". For a batch of b of the n samples:
//!
//! ```text
//! s ← γ^(b/n)·s;  multiply s by β until f(x − s·g) ≤ f(x) − c·s‖g‖²;  x ← x − s·g
//! ```

use crate::rule::parts::search::{self, MAX_TRIALS};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("sls", "SGD with an Armijo search on each batch", build)
        .when_diverging("the search lets too long a step pass. Raise rule.c or batch_size")
}

options! {
    #[derive(Copy)]
    struct Options {
        /// The share of the promised decrease that a step must give
        c: f64 = 0.1, "fraction";
        /// β, what a failed trial multiplies the step by
        shrink: f64 = 0.9, "fraction";
        /// γ, how much the step may grow in an epoch
        growth: f64 = 2.0, "at_least_one";
        /// The step before the first
        initial_step: f64 = 1.0, "positive";
    }
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    ensure!(options.shrink > 0.0, "a `shrink` of 0 would leave no step. Raise it, as to 0.9");
    Ok(Box::new(Sls {
        precision: setting.precision,
        options: *options,
        x: setting.start(),
        step_size: options.initial_step,
    }))
}

struct Sls {
    precision: Precision,
    options: Options,
    x: Tensor,
    step_size: f64,
}

impl StepRule for Sls {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let Options { c, shrink, growth, .. } = self.options;
        let batch = objective.draw(Draw::Next);
        let (loss, gradient) = objective.gradient(&batch, &self.x)?;
        let norm_sq = gradient.length().powi(2);
        // With no gradient every trial would pass, and the step would grow without bound.
        if norm_sq == 0.0 {
            return Ok(Step::taken().with("trials", 0.0));
        }
        self.step_size *= growth.powf(batch.size() as f64 / objective.samples() as f64);
        let tolerance = search::tolerance(self.precision, &batch, loss);
        for trials in 1..=MAX_TRIALS {
            let trial = objective.loss_after_step(&batch, &self.x, &gradient, self.step_size)?;
            if search::passes(trial, loss - c * self.step_size * norm_sq + tolerance) {
                self.x = self.x.plus(-self.step_size, &gradient);
                let step = Step::taken().with("step_size", self.step_size);
                return Ok(step.with("trials", f64::from(trials)));
            }
            self.step_size *= shrink;
        }
        Ok(search::failed(&batch, &self.x, loss, self.step_size * norm_sq))
    }

    fn output(&self) -> &Tensor {
        &self.x
    }

    fn state(&mut self, state: &mut State) {
        state.field("x", &mut self.x);
        state.field("step_size", &mut self.step_size);
    }
}

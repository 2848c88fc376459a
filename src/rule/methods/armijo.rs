//! Gradient descent with Armijo's backtracking, in the versions of Iyer's lecture "Gradient
//! Descent Continued". A step a is accepted when `f(x − a·g) ≤ f(x) − c·a‖g‖²`.
//!
//! ```text
//! variant            starts from                          shrinks to
//! keep (V1)          the last step                        a/2
//! reset (V2)         initial_step                         a/2
//! interpolate (V3)   initial_step                         a²‖g‖²/(2(f_trial + a‖g‖² − f)),
//! warm_start (V4)    1/‖g‖, and after the first step      held within [a/10, a/2]
//!                    min(initial_step, 2(f⁻ − f)/‖g‖²)
//! grow               twice the last step                  a/2
//! ```

use crate::rule::parts::search::{self, MAX_TRIALS};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("armijo", "Gradient descent with a backtracking line search", build)
        .batches(Batches::Full)
        .when_diverging("the objective has no lower bound, or its gradient overflows")
}

options! {
    #[derive(Copy)]
    struct Options {
        /// Where each search starts and how it shrinks
        variant: Variant = Variant::WarmStart;
        /// The share of the promised decrease that a step must deliver
        c: f64 = 1e-4, "fraction";
        /// The first trial
        initial_step: f64 = 1.0, "positive";
    }
}

#[derive(Clone, Copy, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Variant {
    Keep,
    Reset,
    Interpolate,
    WarmStart,
    Grow,
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    search::check_losses_are_exact(setting)?;
    let x = setting.start();
    Ok(Box::new(Armijo {
        options: *options,
        x,
        last_step: None,
        last_loss: 0.0,
        is_cut_short: false,
    }))
}

struct Armijo {
    options: Options,
    x: Tensor,
    last_step: Option<f64>,
    last_loss: f64,
    /// The last search ran out of trials at `last_step`.
    is_cut_short: bool,
}

impl Armijo {
    fn first_trial(&self, loss: f64, norm_sq: f64) -> f64 {
        let Options { variant, initial_step, .. } = self.options;
        match (variant, self.last_step) {
            (_, Some(last)) if self.is_cut_short => last,
            (Variant::WarmStart, None) => 1.0 / norm_sq.sqrt(),
            (Variant::WarmStart, Some(_)) => {
                initial_step.min(2.0 * (self.last_loss - loss) / norm_sq)
            }
            (Variant::Keep, Some(last)) => last,
            (Variant::Grow, Some(last)) => (2.0 * last).min(f64::MAX),
            (Variant::Reset | Variant::Interpolate, _) | (_, None) => initial_step,
        }
    }

    /// `rise` is f_trial − f.
    fn shrink(&self, a: f64, rise: f64, norm_sq: f64) -> f64 {
        match self.options.variant {
            Variant::Interpolate | Variant::WarmStart => {
                // Unlike `clamp`, `max` turns the NaN of a non-finite trial into the lower bound.
                (a * a * norm_sq / (2.0 * (rise + a * norm_sq))).max(a / 10.0).min(a / 2.0)
            }
            Variant::Keep | Variant::Reset | Variant::Grow => a / 2.0,
        }
    }
}

impl StepRule for Armijo {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let batch = objective.draw(Draw::Next);
        let (loss, gradient) = objective.gradient(&batch, &self.x)?;
        let norm_sq = gradient.inner_product(&gradient);
        if norm_sq == 0.0 {
            return Ok(Step::converged());
        }
        let mut a = self.first_trial(loss, norm_sq);
        for trials in 1..=MAX_TRIALS {
            let trial = self.x.plus(-a, &gradient);
            let trial_loss = objective.loss(&batch, &trial)?;
            // Once c·a‖g‖² is lost in rounding, the test alone would pass a step that gains nothing.
            if search::passes(trial_loss, loss - self.options.c * a * norm_sq) && trial_loss < loss
            {
                (self.x, self.last_step, self.last_loss) = (trial, Some(a), loss);
                self.is_cut_short = false;
                return Ok(Step::taken().with("step_size", a).with("trials", f64::from(trials)));
            }
            if search::is_at_precision(&batch, &self.x, loss, a * norm_sq) {
                return Ok(Step::converged().with("trials", f64::from(trials)));
            }
            a = self.shrink(a, trial_loss - loss, norm_sq);
        }
        (self.last_step, self.is_cut_short) = (Some(a), true);
        Ok(search::failed(&batch, &self.x, loss, a * norm_sq))
    }

    fn output(&self) -> &Tensor {
        &self.x
    }

    fn state(&mut self, state: &mut State) {
        state.field("x", &mut self.x);
        state.field("last_step", &mut self.last_step);
        state.field("last_loss", &mut self.last_loss);
        state.field("is_cut_short", &mut self.is_cut_short);
    }
}

//! Nesterov's accelerated proximal gradient, from t = 1 and y = x.
//!
//! ```text
//! y⁺ = prox(x − s·g(x))     t⁺ = (1 + √(1 + 4t²))/2     x⁺ = y⁺ + β(y⁺ − y)
//! β = (t − 1)/t⁺, or with a strong convexity μ, (1 − q)/(1 + q) for q = √(μs)
//! line search: halve s until f(y⁺) ≤ f(x) + ⟨g, y⁺ − x⟩ + ‖y⁺ − x‖²/(2s), and keep it
//! ```
//!
//! A restart sets β = 0 and t = 1.

use crate::rule::parts::momentum::{self, Iterates};
use crate::rule::parts::search::{self, MAX_TRIALS};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("nesterov", "Accelerated proximal gradient, with line search and restarts", build)
        .handles_penalty()
}

options! {
    #[derive(Copy)]
    struct Options {
        /// s; if unset, 1/L where the problem has a closed form for it, else 1 with a line search
        step_size: Option<f64>, "positive";
        /// μ, for a constant momentum
        strong_convexity: Option<f64>, "positive";
        /// Halve s until the quadratic bound holds
        line_search: bool;
        /// With a line search, what s is multiplied by before each step
        growth: f64 = 1.0, "at_least_one";
        /// On the full batch, drop the momentum when F rises, or when the gap to f_star has shrunk
        restart: Restart = Restart::None;
        /// For `gap`, restart each time the gap shrinks by e to this power
        restart_decay: f64 = 1.0, "positive";
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Restart {
    None,
    Function,
    Gap,
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    ensure!(
        options.restart == Restart::None || setting.is_deterministic,
        "a restart compares losses across steps, so it needs the full batch. Set `batch_size: \
         full`, or remove `restart`"
    );
    ensure!(
        options.growth == 1.0 || options.line_search,
        "`growth` needs `line_search: true`. Add that"
    );
    let f_star = if options.restart == Restart::Gap { setting.f_star()? } else { 0.0 };
    let step_size = match setting.step_size(&mut options.step_size) {
        Err(_) if options.line_search => *options.step_size.insert(1.0),
        step_size => step_size?,
    };
    let at = Iterates::new(setting);
    Ok(Box::new(Nesterov {
        precision: setting.precision,
        options: *options,
        f_star,
        at,
        step_size,
        t: 1.0,
        level: None,
    }))
}

/// With the options that need no tuning.
pub(super) fn self_tuning(setting: &Setting) -> Result<Box<dyn StepRule>> {
    let (growth, restart) = (1.1, Restart::Function);
    build(&mut Options { line_search: true, growth, restart, ..Options::default() }, setting)
}

struct Nesterov {
    precision: Precision,
    options: Options,
    f_star: f64,
    at: Iterates,
    step_size: f64,
    t: f64,
    /// What a restart compares with: F(y), or the gap at the last restart's level.
    level: Option<f64>,
}

/// y⁺, with f there if the search has evaluated it.
struct Descent {
    y: Tensor,
    loss: Option<f64>,
    report: Step,
}

impl Nesterov {
    fn descend(
        &mut self,
        objective: &mut dyn Objective,
        batch: &Batch,
        (loss, gradient): (f64, Tensor),
    ) -> Result<Descent> {
        let (x, last_step) = (&self.at.x, self.step_size);
        self.step_size *= self.options.growth;
        let tolerance = search::tolerance(self.precision, batch, loss);
        for trials in 1..=MAX_TRIALS {
            let y = objective.prox(x.plus(-self.step_size, &gradient), self.step_size);
            if !self.options.line_search {
                return Ok(Descent { y, loss: None, report: Step::taken() });
            }
            let (moved, trial_loss) = (&y - x, objective.loss(batch, &y)?);
            let promised = moved.inner_product(&moved) / (2.0 * self.step_size);
            // Where nothing moves every trial passes, and s would grow until it overflowed.
            if promised == 0.0 {
                self.step_size = self.step_size.min(last_step);
            }
            let bound = loss + gradient.inner_product(&moved) + promised + tolerance;
            let report = if search::passes(trial_loss, bound) {
                Step::taken()
            } else if search::is_at_precision(batch, x, loss, promised) {
                Step::converged()
            } else {
                self.step_size /= 2.0;
                continue;
            };
            let report = report.with("trials", f64::from(trials));
            return Ok(Descent { y, loss: Some(trial_loss), report });
        }
        let report = search::failed(batch, x, loss, self.step_size * gradient.length().powi(2));
        Ok(Descent { y: self.at.y.shallow_clone(), loss: None, report })
    }

    /// `level` is the current one, and `value` is F(y⁺) − f*.
    fn restarts(&mut self, level: f64, value: f64) -> bool {
        let lowered = (-self.options.restart_decay).exp() * level;
        let (restarts, next_level) = match self.options.restart {
            Restart::Gap if value <= lowered => (true, lowered),
            Restart::Gap | Restart::None => (false, level),
            Restart::Function => (value > level, value),
        };
        self.level = Some(next_level);
        restarts
    }
}

impl StepRule for Nesterov {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let batch = objective.draw(Draw::Next);
        let (loss, gradient) = objective.gradient(&batch, &self.at.x)?;
        let next = self.descend(objective, &batch, (loss, gradient))?;
        let next_t = (1.0 + (1.0 + 4.0 * self.t * self.t).sqrt()) / 2.0;
        let mut momentum = match self.options.strong_convexity {
            Some(convexity) => momentum::for_convexity(convexity, self.step_size),
            None => (self.t - 1.0) / next_t,
        };
        self.t = next_t;
        if self.options.restart != Restart::None {
            let next_loss = next.loss.map_or_else(|| objective.loss(&batch, &next.y), Ok)?;
            let above = |loss: f64, at: &Tensor| loss + objective.penalty(at) - self.f_star;
            let level = self.level.unwrap_or_else(|| above(loss, &self.at.x));
            let value = above(next_loss, &next.y);
            if self.restarts(level, value) {
                (momentum, self.t) = (0.0, 1.0);
            }
        }
        self.at.advance(next.y, momentum);
        Ok(next.report.with("step_size", self.step_size).with("momentum", momentum))
    }

    fn output(&self) -> &Tensor {
        &self.at.y
    }

    fn queries(&self) -> Queries {
        let compares_losses = self.options.line_search || self.options.restart != Restart::None;
        if compares_losses { Queries::Any } else { Queries::Gradient }
    }

    fn iterates(&mut self) -> Vec<Tensor> {
        self.at.iterates()
    }

    fn state(&mut self, state: &mut State) {
        self.at.state(state);
        state.field("step_size", &mut self.step_size);
        state.field("t", &mut self.t);
        state.field("level", &mut self.level);
    }
}

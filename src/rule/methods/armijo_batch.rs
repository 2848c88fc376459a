//! Armijo search with an adaptive batch: Algorithms 2 and 5 of Ogaltsov, Dvinskikh, Dvurechensky,
//! Gasnikov and Spokoiny, "Adaptive Gradient Descent for Convex and Non-Convex Stochastic
//! Optimization". Without the search they are its Algorithms 1 and 4.
//!
//! ```text
//! L ← L/2; draw r samples; double L until x⁺ = x − g/(2L) has f(x⁺) ≤ f(x) − ‖g‖²/(4L) + slack
//! convex:      r = D₀/(Lε)    slack = ε/2
//! non-convex:  r = 8D₀/ε²     slack = ε²/(32L)     (r = 12D₀/ε² without the search)
//! ```

use crate::rule::parts::output::{Output, OutputPoint};
use crate::rule::parts::search::{self, MAX_TRIALS};
use crate::rule::prelude::*;

pub(super) const WHEN_DIVERGING: &str = "the steps are too long for the batches. Raise \
    rule.min_batch or rule.initial_smoothness, and keep rule.line_search on";

/// Where the loss is flat every trial passes, and L would halve until 1/L overflowed.
const MIN_SMOOTHNESS: f64 = 1e-30;

pub(super) fn rule() -> Rule {
    let summary = "Armijo search on a batch that grows as the curvature falls";
    Rule::new("armijo_batch", summary, |options, setting| build(options, setting, Theory::Convex))
        .batches(Batches::Own)
        .when_diverging(WHEN_DIVERGING)
}

pub(super) fn nonconvex_rule() -> Rule {
    let summary = "Armijo search on a batch sized for a gradient norm of epsilon";
    let build = |options: &mut _, setting: &Setting| build(options, setting, Theory::Nonconvex);
    Rule::new("armijo_batch_nonconvex", summary, build)
        .batches(Batches::Own)
        .when_diverging(WHEN_DIVERGING)
}

options! {
    #[derive(Copy)]
    pub(super) struct Options {
        /// D₀, a bound on the variance of one sample's gradient
        pub variance: f64 = 0.1, "positive";
        /// ε, the accuracy aimed at; a smaller one asks for larger batches
        pub epsilon: f64 = 0.002, "positive";
        /// L₀
        pub initial_smoothness: f64 = 1.0, "positive";
        /// The smallest batch
        pub min_batch: usize = 1, "positive";
        /// The largest batch; if unset, the data set
        pub max_batch: Option<usize>, "positive";
        /// Ω, which only armijo_batch_accel uses
        pub omega: f64 = 1.0, "at_least_one";
        /// false holds L at L₀
        pub line_search: bool = true;
        /// The point that is logged and exported; armijo_batch_accel has only `last`
        pub output: Output = Output::Last;
    }
}

impl Options {
    pub fn check(&self) -> Result<()> {
        let is_ordered = self.max_batch.is_none_or(|largest| largest >= self.min_batch);
        ensure!(is_ordered, "`max_batch` is less than `min_batch`. Raise it");
        Ok(())
    }

    /// L for a step's first trial.
    pub fn first_trial(&self, smoothness: f64) -> f64 {
        if self.line_search { (smoothness / 2.0).max(MIN_SMOOTHNESS) } else { smoothness }
    }

    /// r = max(`min_batch`, ⌈formula⌉), before its cap.
    pub fn wanted_batch(&self, formula: f64) -> f64 {
        // Without the allowance, rounding turns a formula of exactly 100 into 101.
        (formula * (1.0 - 1e-12)).ceil().max(self.min_batch as f64)
    }

    /// Draws `wanted` samples, with a note if the cap allows fewer.
    pub fn draw(&self, objective: &mut dyn Objective, wanted: f64) -> (Batch, Option<String>) {
        let cap = self.max_batch.unwrap_or(usize::MAX).min(objective.samples());
        let note = (wanted > cap as f64).then(|| {
            format!(
                "the rule asked for a batch of {wanted}, which is capped at {cap}. A larger \
                 rule.epsilon asks for less"
            )
        });
        (objective.draw(Draw::Sized((wanted as usize).min(cap))), note)
    }
}

#[derive(Clone, Copy)]
enum Theory {
    Convex,
    Nonconvex,
}

fn build(options: &mut Options, setting: &Setting, theory: Theory) -> Result<Box<dyn StepRule>> {
    options.check()?;
    Ok(Box::new(ArmijoBatch {
        precision: setting.precision,
        options: *options,
        theory,
        x: setting.start(),
        smoothness: options.initial_smoothness,
        output: OutputPoint::new(options.output),
    }))
}

struct ArmijoBatch {
    precision: Precision,
    options: Options,
    theory: Theory,
    x: Tensor,
    smoothness: f64,
    output: OutputPoint,
}

impl ArmijoBatch {
    fn batch_formula(&self) -> f64 {
        let Options { variance, epsilon, line_search, .. } = self.options;
        match self.theory {
            Theory::Convex => variance / (self.smoothness * epsilon),
            Theory::Nonconvex if line_search => 8.0 * variance / epsilon.powi(2),
            Theory::Nonconvex => 12.0 * variance / epsilon.powi(2),
        }
    }

    fn slack(&self) -> f64 {
        match self.theory {
            Theory::Convex => self.options.epsilon / 2.0,
            Theory::Nonconvex => self.options.epsilon.powi(2) / (32.0 * self.smoothness),
        }
    }
}

impl StepRule for ArmijoBatch {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        self.smoothness = self.options.first_trial(self.smoothness);
        let wanted = self.options.wanted_batch(self.batch_formula());
        let (batch, note) = self.options.draw(objective, wanted);
        let (loss, gradient) = objective.gradient(&batch, &self.x)?;
        let norm = gradient.length();
        let promised = |smoothness: f64| norm * norm / (4.0 * smoothness);
        let tolerance = search::tolerance(self.precision, &batch, loss);
        for trials in 1..=MAX_TRIALS {
            let step_size = 1.0 / (2.0 * self.smoothness);
            let bound = loss - promised(self.smoothness) + self.slack() + tolerance;
            let mut trial_loss =
                || objective.loss_after_step(&batch, &self.x, &gradient, step_size);
            if !self.options.line_search || search::passes(trial_loss()?, bound) {
                let next = self.x.plus(-step_size, &gradient);
                self.output.update(&self.x, norm, &next);
                self.x = next;
                return Ok(Step::taken()
                    .with("step_size", step_size)
                    .with("smoothness", self.smoothness)
                    .with("trials", f64::from(trials))
                    .with_note(note));
            }
            self.smoothness *= 2.0;
        }
        Ok(search::failed(&batch, &self.x, loss, promised(self.smoothness)))
    }

    fn output(&self) -> &Tensor {
        self.output.or(&self.x)
    }

    fn is_output_apart(&self) -> bool {
        self.options.output != Output::Last
    }

    fn state(&mut self, state: &mut State) {
        state.field("x", &mut self.x);
        state.field("smoothness", &mut self.smoothness);
        self.output.state(state);
    }
}

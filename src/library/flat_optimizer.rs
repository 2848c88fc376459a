//! A rule at work on a caller's function of one flat vector. The Rust and the Python optimizers are
//! both this, with a network's tensors around it.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde_json::Value as Json;
use tch::Tensor;

use super::method::{Built, Method, Network};
use crate::io::state::State;
use crate::math::vector::FlatVector;
use crate::objective::{Closure, Counts, Evaluate, Wanted};
use crate::rule::{Outcome, Queries, Step, StepRule};

/// Why a step was not taken.
#[derive(Debug, thiserror::Error)]
#[error("the loss or its gradient is not finite")]
pub struct NotFinite;

/// A rule, what it has spent, and what it last reported.
pub struct FlatOptimizer {
    built: Built,
    batch_size: Option<usize>,
    /// A user's rule may change tensors in place, or list no state.
    can_undo: bool,
    counts: Counts,
    steps: u64,
    last_step: Step,
}

impl FlatOptimizer {
    /// `start` must be left as it is.
    pub fn new(method: &Method, start: Tensor, network: Network) -> Result<Self> {
        Ok(Self {
            built: method.build(start, Some(network))?,
            batch_size: method.batch_size,
            can_undo: method.registry.is_none(),
            counts: Counts::default(),
            steps: 0,
            last_step: Step::taken(),
        })
    }

    /// Takes one step, and gives the first finite loss that `evaluate` gave. After an error, a
    /// built-in rule is as it was, unless its own arithmetic overflowed.
    pub fn step(&mut self, evaluate: Evaluate) -> Result<f64> {
        let asks_once = self.rule().queries() != Queries::Any;
        let before = (self.can_undo && !asks_once).then(|| self.save());
        let counts = self.counts;
        let outcome = self.try_step(evaluate);
        if outcome.is_err() {
            self.counts = counts;
            before.map(|before| self.restore(before)).transpose()?;
        }
        outcome
    }

    fn try_step(&mut self, evaluate: Evaluate) -> Result<f64> {
        let Built { rule, decay, .. } = &mut self.built;
        let (queries, start) = (rule.queries(), rule.output().shallow_clone());
        let (mut first, mut is_all_finite) = (None, true);
        let evaluate = &mut |x: &Tensor, wanted: Wanted| {
            let (mut loss, vector) = evaluate(x, wanted)?;
            // One whose squares overflow would spoil a second moment just as well.
            let is_finite = |it: &Tensor| it.inner_product(it) <= it.largest_value();
            if queries != Queries::GradientOrSkip && !vector.as_ref().is_none_or(is_finite) {
                ensure!(!x.equal(&start), NotFinite);
                (loss, is_all_finite) = (f64::NAN, false);
            }
            first = first.or(loss.is_finite().then_some(loss));
            let can_go_on = matches!(queries, Queries::GradientOrSkip | Queries::Any);
            ensure!(first.is_some() || can_go_on, NotFinite);
            Ok(decay.add_to((loss, vector), x, wanted))
        };
        let (batch_size, counts) = (self.batch_size, &mut self.counts);
        let step = rule.step(&mut Closure { evaluate, batch_size, counts })?;
        if step.outcome == Outcome::Converged {
            // A rule that kept a zero gradient from its last step has not looked at the loss.
            evaluate(rule.output(), Wanted::Nothing)?;
        }
        if step.outcome == Outcome::Diverged {
            return Err(step.note.into_iter().fold(NotFinite.into(), anyhow::Error::context));
        }
        // To a search, one at another point was only a trial that failed.
        let has_searched =
            step.scalars.iter().any(|(name, _)| ["trials", "inner_evals"].contains(name));
        ensure!(is_all_finite || (has_searched && rule.output().length().is_finite()), NotFinite);
        let loss =
            first.or((queries == Queries::GradientOrSkip).then_some(f64::NAN)).ok_or(NotFinite)?;
        (self.last_step, self.steps) = (step, self.steps + 1);
        Ok(loss)
    }

    /// Gives each sequence of the rule the values of `weights` that are `edited`.
    pub fn take_in(&mut self, weights: &Tensor, edited: &Tensor) {
        let rule = self.rule();
        let before = rule.output().copy();
        for mut iterate in rule.iterates() {
            iterate.copy_(&weights.where_self(edited, &iterate));
        }
        // Unrelated weights lie twice as far apart as this.
        let after = rule.output();
        if 2.0 * after.distance(&before) > after.length().hypot(before.length()) {
            rule.forget_weights();
        }
    }

    /// Changes the `step_size` of the rule, or of each group. False if the rule must be built anew
    /// for that.
    pub fn set_learning_rates(&mut self, rates: &[f64]) -> bool {
        rates.iter().all(|&rate| rate > 0.0 && rate.is_finite())
            && self.built.learning_rates.set(rates)
    }

    /// The running rule.
    pub fn rule(&mut self) -> &mut dyn StepRule {
        &mut *self.built.rule
    }

    /// The rule's name and options, with the defaults filled in.
    pub fn section(&self) -> &Json {
        &self.built.section
    }

    /// What the last step reported, by name.
    pub fn scalars(&self) -> &[(&'static str, f64)] {
        &self.last_step.scalars
    }

    /// What the last step had to tell the user.
    pub fn note(&self) -> Option<&str> {
        self.last_step.note.as_deref()
    }

    /// What the last step found out about the weights.
    pub fn finding(&self) -> Option<&str> {
        self.last_step.finding.as_deref()
    }

    /// The evaluations made so far.
    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// The steps taken so far.
    pub fn steps(&self) -> u64 {
        self.steps
    }

    /// All that a step changes. The tensors share the rule's memory.
    pub fn save(&mut self) -> BTreeMap<String, Tensor> {
        State::save(|state| self.state(state))
    }

    /// Takes over what [`Self::save`] gave. After an error, drop the optimizer.
    pub fn restore(&mut self, tensors: BTreeMap<String, Tensor>) -> Result<()> {
        State::restore(tensors, self.rule().output().device(), |state| self.state(state))
    }

    fn state(&mut self, state: &mut State) {
        state.field("steps", &mut self.steps);
        self.counts.state(state);
        state.group("rule", |state| self.rule().state(state));
    }
}

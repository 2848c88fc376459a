//! A rule at work on a caller's function of one flat vector. The Rust and the Python optimizers are
//! both this, with a network's tensors around it.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde_json::Value as Json;
use tch::Tensor;

use super::method::{Built, Method};
use crate::layout::{NamedParameter, Role};
use crate::objective::{Closure, Counts, Evaluate, Wanted};
use crate::rule::{Outcome, Queries, Step, StepRule};
use crate::state::State;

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
    /// `tensors` are the names, shapes and roles of what lies in `start`, which must be left as it
    /// is. `is_rounded` says that the function is computed in 16 bits.
    pub fn new(
        method: &Method,
        start: Tensor,
        tensors: Vec<(String, Vec<i64>, Role)>,
        is_rounded: bool,
    ) -> Result<Self> {
        Ok(Self {
            built: method.build(start, NamedParameter::list(tensors), is_rounded)?,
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
        let outcome = self.try_step(evaluate, asks_once);
        if outcome.is_err() {
            self.counts = counts;
            before.map(|before| self.restore(before)).transpose()?;
        }
        outcome
    }

    fn try_step(&mut self, evaluate: Evaluate, asks_once: bool) -> Result<f64> {
        let Built { rule, decay, .. } = &mut self.built;
        let mut first = None;
        let evaluate = &mut |x: &Tensor, wanted: Wanted| {
            let found = evaluate(x, wanted)?;
            first = first.or(found.0.is_finite().then_some(found.0));
            ensure!(first.is_some() || !asks_once, NotFinite);
            Ok(decay.add_to(found, x, wanted))
        };
        let (batch_size, counts) = (self.batch_size, &mut self.counts);
        let step = rule.step(&mut Closure { evaluate, batch_size, counts })?;
        if step.outcome == Outcome::Converged {
            // A rule that kept a zero gradient from its last step has not looked at the loss.
            evaluate(rule.output(), Wanted::Nothing)?;
        }
        let loss = first.filter(|_| step.outcome != Outcome::Diverged).ok_or(NotFinite)?;
        (self.last_step, self.steps) = (step, self.steps + 1);
        Ok(loss)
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

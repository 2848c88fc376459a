//! The acceleration of a descent method in Monteiro and Svaiter's style: section 3.2 of Wilson,
//! Mackey and Wibisono, "Accelerating Rescaled Gradient Descent", reconstructed from its prose.
//!
//! ```text
//! from A = 0, z = y = x⁰ and λ = σ(x⁰), search for a λ with ¾ ≤ λ/σ(x) ≤ 5/4, where
//! a = (λ + √(λ² + 4λA))/2     x = (az + Ay)/(A + a);     then
//! y = the method's step from x     z ← z − a·g(y)        A ← A + a
//! ```
//!
//! σ(x) is the step size of that step. The search doubles or halves the last λ until it has a
//! bracket, then takes geometric means. If σ jumps within the bracket, so that no λ fits, the loop
//! starts afresh from y.

use std::ops::ControlFlow;

use anyhow::{Result, ensure};
use tch::Tensor;

use super::descent::{self, Descent, Move};
use super::inner::{InnerSolves, Point};
use super::search::{self, MAX_TRIALS};
use crate::io::state::State;
use crate::math::vector::FlatVector;
use crate::objective::{Draw, Objective};
use crate::rule::{Setting, Step, StepRule};

/// Unfinished inner solves make σ jump. A bracket as narrow as this then holds a jump.
const NARROW: f64 = 1.05;

/// The rule for the options `accelerated` and `restart_every`.
pub(crate) fn accelerated_if(
    is_accelerated: bool,
    restart_every: Option<u64>,
    descent: impl Descent + 'static,
    setting: &Setting,
) -> Result<Box<dyn StepRule>> {
    if !is_accelerated {
        ensure!(
            restart_every.is_none(),
            "`restart_every` restarts the acceleration. Remove it, or add `accelerated: true`"
        );
        return Ok(descent::repeated(descent, setting));
    }
    Ok(Box::new(MonteiroSvaiter {
        descent,
        restart_every,
        y: setting.start(),
        z: setting.start(),
        total_weight: 0.0,
        lambda: 1.0,
        k: 0,
    }))
}

struct MonteiroSvaiter<D> {
    descent: D,
    restart_every: Option<u64>,
    y: Tensor,
    z: Tensor,
    /// A
    total_weight: f64,
    lambda: f64,
    k: u64,
}

impl<D: Descent> MonteiroSvaiter<D> {
    /// a, in a form that doesn't square a large λ.
    fn weight(&self) -> f64 {
        self.lambda * (1.0 + (1.0 + 4.0 * self.total_weight / self.lambda).sqrt()) / 2.0
    }

    fn restart(&mut self) {
        (self.z, self.total_weight, self.k) = (self.y.shallow_clone(), 0.0, 0);
    }

    fn search(&mut self, inner: &mut InnerSolves) -> Result<Step> {
        let (mut too_small, mut too_large) = (None, None);
        let (mut last_loss, mut promised) = (f64::NAN, f64::NAN);
        for trials in 1..=MAX_TRIALS {
            let x = self.y.lerp(&self.z, self.weight() / (self.total_weight + self.weight()));
            let from = Point::evaluate(inner.objective, inner.batch, x)?;
            let norm = from.gradient.length();
            if norm == 0.0 {
                self.y = from.x;
                return Ok(Step::converged());
            }
            let mut sigma = f64::NAN;
            if norm.is_finite() {
                let taken = match self.descent.descend(inner, &from)? {
                    ControlFlow::Continue(taken) => taken,
                    ControlFlow::Break(step) => return Ok(step),
                };
                sigma = taken.step_size;
                if self.k == 0 {
                    // With A = 0, x is x⁰ whatever λ is, so this step gives the first λ.
                    self.lambda = sigma;
                }
                if (0.75..=1.25).contains(&(self.lambda / sigma)) {
                    return Ok(self.accept(inner, taken)?.with("trials", f64::from(trials)));
                } else if taken.search.is_some_and(|search| search.trials > 1) {
                    // The bracket was for another η.
                    (too_small, too_large) = (None, None);
                }
            }
            let is_too_small = self.lambda / sigma < 0.75;
            *(if is_too_small { &mut too_small } else { &mut too_large }) = Some(self.lambda);
            self.lambda = match (too_small, too_large) {
                (Some(small), Some(large))
                    if large < NARROW * small && !inner.are_all_finished() =>
                {
                    self.restart();
                    return Ok(Step::taken().with("trials", f64::from(trials)));
                }
                (Some(small), Some(large)) => small * (large / small).sqrt(),
                (Some(_), None) => 2.0 * self.lambda,
                (None, _) => self.lambda / 2.0,
            };
            (last_loss, promised) = (from.loss, sigma * norm * norm);
        }
        if too_small.is_some() && too_large.is_some() {
            self.restart();
        }
        Ok(search::failed(inner.batch, &self.y, last_loss, promised))
    }

    fn accept(&mut self, inner: &mut InnerSolves, taken: Move) -> Result<Step> {
        let step = taken.report();
        let (_, gradient) = match taken.search {
            Some(search) => search.evaluation,
            None => inner.objective.gradient(inner.batch, &taken.to)?,
        };
        (self.y, self.z) = (taken.to, self.z.plus(-self.weight(), &gradient));
        self.total_weight += self.weight();
        self.k += 1;
        Ok(step)
    }
}

impl<D: Descent> StepRule for MonteiroSvaiter<D> {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        if Some(self.k) == self.restart_every {
            self.restart();
        }
        let batch = objective.draw(Draw::Next);
        let mut inner = InnerSolves::new(objective, &batch);
        self.descent.begin();
        let step = self.search(&mut inner)?;
        Ok(inner.report(step))
    }

    fn output(&self) -> &Tensor {
        &self.y
    }

    fn state(&mut self, state: &mut State) {
        state.field("y", &mut self.y);
        state.field("z", &mut self.z);
        state.field("total_weight", &mut self.total_weight);
        state.field("lambda", &mut self.lambda);
        state.field("k", &mut self.k);
        self.descent.state(state);
    }
}

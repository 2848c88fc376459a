//! Wilson, Mackey and Wibisono's descent methods: a step from any point, which a rule takes as it
//! is, or within [Monteiro and Svaiter's loop](super::monteiro_svaiter).

use std::ops::ControlFlow;

use anyhow::Result;
use tch::Tensor;

use super::inner::{InnerSolves, Point};
use super::search;
use crate::io::state::State;
use crate::math::vector::FlatVector;
use crate::objective::{Draw, Objective};
use crate::rule::{Setting, Step, StepRule};

pub(crate) trait Descent {
    /// Comes once in each of the rule's steps, which may try several points.
    fn begin(&mut self) {}

    /// From a point whose gradient is not zero. It breaks off if it finds no move.
    fn descend(&mut self, inner: &mut InnerSolves, from: &Point)
    -> Result<ControlFlow<Step, Move>>;

    fn state(&mut self, _: &mut State) {}
}

pub(crate) struct Move {
    pub to: Tensor,
    /// σ or s, the factor on a gradient.
    pub step_size: f64,
    /// What a search for η found.
    pub search: Option<Searched>,
}

pub(crate) struct Searched {
    pub eta: f64,
    pub trials: u32,
    /// f and g where the move leads.
    pub evaluation: (f64, Tensor),
}

impl Move {
    /// One that took no search.
    pub fn to(to: Tensor, step_size: f64) -> Result<ControlFlow<Step, Self>> {
        Ok(ControlFlow::Continue(Self { to, step_size, search: None }))
    }

    pub fn report(&self) -> Step {
        let eta = self.search.as_ref().map(|search| search.eta);
        Step::taken().with("step_size", self.step_size).with("eta", eta)
    }
}

/// The rule that makes one move after another.
pub(crate) fn repeated(descent: impl Descent + 'static, setting: &Setting) -> Box<dyn StepRule> {
    Box::new(Repeated {
        descent,
        x: setting.start(),
        loss: 0.0,
        gradient: None,
        norm_to_beat: None,
    })
}

struct Repeated<D> {
    descent: D,
    x: Tensor,
    /// f and g at x, if the last move's search has paid for them.
    loss: f64,
    gradient: Option<Tensor>,
    /// ‖g‖ before a move that was too short for the loss to show.
    norm_to_beat: Option<f64>,
}

impl<D: Descent> StepRule for Repeated<D> {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let (batch, x) = (objective.draw(Draw::Next), self.x.shallow_clone());
        let from = match self.gradient.take() {
            Some(gradient) => Point { x, loss: self.loss, gradient },
            None => Point::evaluate(objective, &batch, x)?,
        };
        let norm = from.gradient.length();
        if !norm.is_finite() {
            return Ok(Step::diverged());
        } else if !norm.is_normal() || self.norm_to_beat.take().is_some_and(|last| norm >= last) {
            return Ok(Step::converged());
        }
        let mut inner = InnerSolves::new(objective, &batch);
        self.descent.begin();
        let taken = match self.descent.descend(&mut inner, &from)? {
            ControlFlow::Continue(taken) => taken,
            ControlFlow::Break(step) => return Ok(inner.report(step)),
        };
        let promised = from.gradient.inner_product(&taken.to.plus(-1.0, &from.x)).abs();
        if !promised.is_finite() {
            return Ok(Step::diverged());
        }
        let mut step = taken.report();
        if let Some(Searched { trials, evaluation: (loss, gradient), .. }) = taken.search {
            (self.loss, self.gradient) = (loss, Some(gradient));
            step = step.with("trials", f64::from(trials));
        } else if search::is_at_precision(&batch, &from.x, from.loss, promised) {
            self.norm_to_beat = Some(norm);
        }
        self.x = taken.to;
        Ok(inner.report(step))
    }

    fn output(&self) -> &Tensor {
        &self.x
    }

    fn state(&mut self, state: &mut State) {
        state.field("x", &mut self.x);
        state.field("loss", &mut self.loss);
        state.field("gradient", &mut self.gradient);
        state.field("norm_to_beat", &mut self.norm_to_beat);
        self.descent.state(state);
    }
}

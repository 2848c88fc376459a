//! What an inner solve evaluates, how far it may go, and what the log hears of it.

use anyhow::{Result, ensure};
use tch::{Kind, Tensor};

use crate::device::precision::Precision;
use crate::objective::{Batch, Objective};
use crate::rule::{Setting, Step};

/// The default of `max_inner_evals`.
pub(crate) const MAX_EVALS: u64 = 1000;

/// A point, with a function's value and gradient there.
pub(crate) struct Point {
    pub x: Tensor,
    pub loss: f64,
    pub gradient: Tensor,
}

impl Point {
    pub fn evaluate(objective: &mut dyn Objective, batch: &Batch, x: Tensor) -> Result<Self> {
        let (loss, gradient) = objective.gradient(batch, &x)?;
        Ok(Self { x, loss, gradient })
    }
}

pub(crate) trait Function {
    fn at(&mut self, x: Tensor) -> Result<Point>;

    fn hvp(&mut self, x: &Tensor, vector: &Tensor) -> Result<Tensor>;
}

/// When one solve ends.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// For its residual, as a share of the gradient that it starts from.
    pub tolerance: f64,
    pub max_evals: u64,
}

impl Limits {
    /// With no `tolerance`, it is nearly all that the dtype can show.
    pub fn new(tolerance: Option<f64>, max_evals: u64, setting: &Setting) -> Result<Self> {
        ensure!(
            setting.precision == Precision::F32,
            "this rule solves for each step, and bfloat16's gradients are too coarse for that. \
             Remove `precision`, or use auto or adgd"
        );
        let exact = if setting.start.kind() == Kind::Double { 1e-10 } else { 1e-4 };
        Ok(Self { tolerance: tolerance.unwrap_or(exact), max_evals })
    }
}

/// The objective on one step's batch, with a record of that step's inner solves.
pub(crate) struct InnerSolves<'a> {
    pub objective: &'a mut dyn Objective,
    pub batch: &'a Batch,
    /// The gradients and products so far.
    pub(super) evals: u64,
    unfinished: u32,
    note: Option<String>,
}

impl<'a> InnerSolves<'a> {
    pub fn new(objective: &'a mut dyn Objective, batch: &'a Batch) -> Self {
        Self { objective, batch, evals: 0, unfinished: 0, note: None }
    }

    /// Records a solve that ended short of its tolerance, and `why`.
    pub fn record_unfinished(&mut self, why: String) {
        self.unfinished += 1;
        self.note.get_or_insert(why);
    }

    /// Records a solve that reached its bound, if it has a `shortfall`: its residual there.
    pub fn record(&mut self, shortfall: Option<f64>, limits: Limits) {
        if let Some(residual) = shortfall {
            self.record_unfinished(format!(
                "an inner solve stopped at its bound of {} evaluations, with a residual of \
                 {residual:.1e} against a tolerance of {:e}. rule/unfinished_solves counts such \
                 solves. Badly scaled data is the usual cause. `train list rules` shows \
                 max_inner_evals and tolerance, which set the two",
                limits.max_evals, limits.tolerance
            ));
        }
    }

    pub fn are_all_finished(&self) -> bool {
        self.unfinished == 0
    }

    pub fn report(self, step: Step) -> Step {
        if self.evals == 0 {
            return step;
        }
        step.with("inner_evals", self.evals as f64)
            .with("unfinished_solves", f64::from(self.unfinished))
            .with_note(self.note)
    }
}

impl Function for InnerSolves<'_> {
    fn at(&mut self, x: Tensor) -> Result<Point> {
        self.evals += 1;
        Point::evaluate(self.objective, self.batch, x)
    }

    fn hvp(&mut self, x: &Tensor, vector: &Tensor) -> Result<Tensor> {
        self.evals += 1;
        self.objective.hessian_vector_product(self.batch, x, vector)
    }
}

//! A problem as plain arithmetic on slices, and its bridge to the tensors that rules use.

use anyhow::Result;
use tch::{Kind, Tensor};

use crate::batch::Batch;
use crate::data::Split;
use crate::objective::{EvalOptions, Evaluation, Penalty, Tally, Task};
use crate::vector::to_host;

/// The methods mean what [`Task`]'s do.
pub(super) trait Formula {
    fn start(&self) -> Vec<f64>;

    /// f at `x`. If there is a `gradient`, it comes as zeros and leaves as ∇f.
    fn evaluate(&self, batch: &Batch, x: &[f64], gradient: Option<&mut [f64]>) -> f64;

    fn samples(&self) -> usize {
        1
    }

    fn own_part(&self, batch: &Batch) -> Batch {
        batch.clone()
    }

    fn penalty(&self) -> Option<Penalty> {
        None
    }

    fn is_convex(&self) -> bool {
        false
    }

    fn smoothness(&self) -> Option<f64> {
        None
    }

    fn least_value(&self) -> Option<f64> {
        None
    }

    fn has_held_out(&self) -> bool {
        false
    }

    fn tally(&self, _x: &[f64], _split: Split) -> Option<Tally> {
        None
    }
}

pub(super) struct Problem {
    pub formula: Box<dyn Formula>,
    pub kind: Kind,
}

impl Task for Problem {
    fn samples(&self) -> usize {
        self.formula.samples()
    }

    fn start(&self) -> Tensor {
        Tensor::from_slice(&self.formula.start()).to_kind(self.kind)
    }

    fn evaluate(&mut self, batch: &Batch, x: &Tensor, look: EvalOptions) -> Result<Evaluation> {
        let mut gradient = look.with_gradient.then(|| vec![0.0; x.numel()]);
        let loss = self.formula.evaluate(batch, &to_host(x), gradient.as_deref_mut());
        Ok(Evaluation::new(
            loss,
            gradient.map(|gradient| Tensor::from_slice(&gradient).to_kind(x.kind())),
        ))
    }

    fn own_part(&self, batch: &Batch) -> Batch {
        self.formula.own_part(batch)
    }

    fn penalty(&self) -> Option<Penalty> {
        self.formula.penalty()
    }

    fn is_convex(&self) -> bool {
        self.formula.is_convex()
    }

    fn smoothness(&self) -> Option<f64> {
        self.formula.smoothness()
    }

    fn least_value(&self) -> Option<f64> {
        self.formula.least_value()
    }

    fn has_held_out(&self) -> bool {
        self.formula.has_held_out()
    }

    fn tally(&mut self, x: &Tensor, split: Split) -> Result<Option<Tally>> {
        Ok(self.has_held_out().then(|| self.formula.tally(&to_host(x), split)).flatten())
    }
}

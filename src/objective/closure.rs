//! A library user's function as an [`Objective`], for the length of one step.

use anyhow::{Context, Result, ensure};
use tch::Tensor;

use super::{Batch, Counts, Draw, Objective};
use crate::math::hvp;
use crate::math::random::{Purpose, Random};

/// What an evaluation gives besides the loss.
#[derive(Clone, Copy)]
pub enum Wanted<'a> {
    /// The loss is enough.
    Nothing,
    /// The gradient.
    Gradient,
    /// The Hessian times this vector, if the function can be differentiated twice.
    Hvp(&'a Tensor),
}

/// The loss, and the flat vector that was wanted.
pub(crate) type Evaluated = (f64, Option<Tensor>);

pub(crate) type Evaluate<'a> = &'a mut dyn FnMut(&Tensor, Wanted) -> Result<Evaluated>;

pub(crate) struct Closure<'a> {
    pub evaluate: Evaluate<'a>,
    /// `None` if it is the same function at every step.
    pub batch_size: Option<usize>,
    pub counts: &'a mut Counts,
}

impl Closure<'_> {
    fn call(&mut self, batch: &Batch, x: &Tensor, wanted: Wanted) -> Result<Evaluated> {
        ensure!(
            batch.is_exact || !batch.is_independent,
            "this rule draws a second batch, and a closure has only its own. Use another estimate"
        );
        (self.evaluate)(x, wanted)
    }

    fn with_gradient(&mut self, batch: &Batch, x: &Tensor) -> Result<(f64, Tensor)> {
        let (loss, gradient) = self.call(batch, x, Wanted::Gradient)?;
        Ok((loss, gradient.context("the evaluation gave no gradient")?))
    }
}

impl Objective for Closure<'_> {
    fn samples(&self) -> usize {
        self.batch_size.unwrap_or(1)
    }

    fn draw(&mut self, draw: Draw) -> Batch {
        let batch = Batch::whole(self.samples(), Random::new(0, Purpose::TrainingBatches));
        Batch {
            is_exact: self.batch_size.is_none(),
            is_independent: draw == Draw::Independent,
            ..batch
        }
    }

    fn loss(&mut self, batch: &Batch, x: &Tensor) -> Result<f64> {
        self.counts.add_loss(batch);
        Ok(self.call(batch, x, Wanted::Nothing)?.0)
    }

    fn gradient(&mut self, batch: &Batch, x: &Tensor) -> Result<(f64, Tensor)> {
        self.counts.add_gradient(batch);
        self.with_gradient(batch, x)
    }

    fn hessian_vector_product(
        &mut self,
        batch: &Batch,
        x: &Tensor,
        vector: &Tensor,
    ) -> Result<Tensor> {
        self.counts.add_hvp(batch);
        if let Some(product) = self.call(batch, x, Wanted::Hvp(vector))?.1 {
            return Ok(product);
        }
        hvp::by_difference(x, vector, |x| Ok(self.with_gradient(batch, x)?.1))
    }

    fn penalty(&self, _: &Tensor) -> f64 {
        0.0
    }

    fn prox(&self, x: Tensor, _: f64) -> Tensor {
        x
    }

    fn counts(&self) -> Counts {
        *self.counts
    }
}

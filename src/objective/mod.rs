//! What a step rule may ask of the function it minimises.

mod batch;
mod closure;

use anyhow::Result;
use tch::Tensor;

pub use self::batch::Batch;
pub use self::closure::Wanted;
pub(crate) use self::closure::{Closure, Evaluate, Evaluated};
use crate::io::state::State;
use crate::math::deferred::Deferred;
use crate::math::hvp;
use crate::math::vector::FlatVector;

/// The function F = f + h that a [`StepRule`](crate::StepRule) minimises over one flat vector:
/// f is smooth and known through batches, and h is a penalty with a proximal map, often zero.
///
/// Asking twice on one batch asks the same function: the same samples, augmentation and dropout
/// mask. Don't change a gradient in place: the run loop may read it after the step.
///
/// ```
/// use autostep::{Draw, FlatVector, Objective, tch::Tensor};
///
/// /// How fast the gradient changes between two points, measured on one batch.
/// fn curvature(objective: &mut dyn Objective, x: &Tensor, y: &Tensor) -> anyhow::Result<f64> {
///     let batch = objective.draw(Draw::Next);
///     let (_, at_x) = objective.gradient(&batch, x)?;
///     let (_, at_y) = objective.gradient(&batch, y)?;
///     Ok(at_x.distance(&at_y) / x.distance(y))
/// }
/// ```
pub trait Objective {
    /// The number of training samples, n.
    fn samples(&self) -> usize;

    /// Draws a batch. A step makes one draw that is not [`Draw::Independent`], and BatchNorm's
    /// running statistics move at the first evaluation of that batch.
    fn draw(&mut self, draw: Draw) -> Batch;

    /// f at `x`, as the mean over `batch`.
    fn loss(&mut self, batch: &Batch, x: &Tensor) -> Result<f64>;

    /// f and its gradient at `x`, as means over `batch`.
    fn gradient(&mut self, batch: &Batch, x: &Tensor) -> Result<(f64, Tensor)>;

    /// For the built-in rules: [`gradient`](Self::gradient), without waiting for a device.
    #[doc(hidden)]
    fn deferred_gradient(&mut self, batch: &Batch, x: &Tensor) -> Result<(Deferred, Tensor)> {
        self.gradient(batch, x).map(|(loss, gradient)| (loss.into(), gradient))
    }

    /// f at `x` − `step_size`·`gradient`, where `gradient` was taken at `x` on this `batch`. It
    /// counts as a [`loss`](Self::loss), and can be much quicker than one.
    fn loss_after_step(
        &mut self,
        batch: &Batch,
        x: &Tensor,
        gradient: &Tensor,
        step_size: f64,
    ) -> Result<f64> {
        self.loss(batch, &x.plus(-step_size, gradient))
    }

    /// The distance from `gradient`, which was taken on this `batch`, to the gradient at `other`.
    /// It counts as a [`gradient`](Self::gradient), and can be quicker than one.
    fn gradient_change(&mut self, batch: &Batch, gradient: &Tensor, other: &Tensor) -> Result<f64> {
        Ok(self.gradient(batch, other)?.1.distance(gradient))
    }

    /// ∇²f at `x` times `vector`, as the mean over `batch`. It counts as a
    /// [`gradient`](Self::gradient), and moves no running statistics.
    ///
    /// The objectives that come with this crate have it exactly. This default takes the difference
    /// of two gradients.
    fn hessian_vector_product(
        &mut self,
        batch: &Batch,
        x: &Tensor,
        vector: &Tensor,
    ) -> Result<Tensor> {
        hvp::by_difference(x, vector, |x| Ok(self.gradient(batch, x)?.1))
    }

    /// h at `x`.
    fn penalty(&self, x: &Tensor) -> f64;

    /// The point y that minimises h(y) + ‖y − x‖²/(2·`step_size`).
    fn prox(&self, x: Tensor, step_size: f64) -> Tensor;

    /// The evaluations made so far.
    fn counts(&self) -> Counts;
}

/// Which batch to draw.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Draw {
    /// The next `batch_size` samples of the shuffled pass over the data.
    Next,
    /// The next so many samples of that pass. n or more is the whole set.
    Sized(usize),
    /// `batch_size` samples from a second, independent shuffle. They don't advance the epoch.
    Independent,
}

/// What decides which method solves a linear model soonest.
#[derive(Clone, Copy)]
pub(crate) struct LinearShape {
    pub is_quadratic: bool,
    pub has_l2: bool,
    /// The data's stored entries, over its columns.
    pub entries_a_column: f64,
}

/// What a rule has spent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Counts {
    /// Calls of [`Objective::gradient`], and of what counts as one.
    pub grad_evals: u64,
    /// Calls of [`Objective::loss`].
    pub loss_evals: u64,
    /// The samples in those gradients, which compares rules whose batches differ in size.
    pub grad_samples: u64,
    /// The samples in those losses.
    pub loss_samples: u64,
    /// How many of the `grad_evals` were Hessian-vector products.
    pub hvp_evals: u64,
}

impl Counts {
    pub(crate) fn state(&mut self, state: &mut State) {
        state.field("grad_evals", &mut self.grad_evals);
        state.field("loss_evals", &mut self.loss_evals);
        state.field("grad_samples", &mut self.grad_samples);
        state.field("loss_samples", &mut self.loss_samples);
        // Older checkpoints lack it.
        let mut hvp_evals = Some(self.hvp_evals).filter(|&count| count > 0);
        state.field("hvp_evals", &mut hvp_evals);
        self.hvp_evals = hvp_evals.unwrap_or(0);
    }

    pub(crate) fn add_loss(&mut self, batch: &Batch) {
        self.loss_evals += 1;
        self.loss_samples += batch.size() as u64;
    }

    pub(crate) fn add_gradient(&mut self, batch: &Batch) {
        self.grad_evals += 1;
        self.grad_samples += batch.size() as u64;
    }

    pub(crate) fn add_hvp(&mut self, batch: &Batch) {
        self.add_gradient(batch);
        self.hvp_evals += 1;
    }
}

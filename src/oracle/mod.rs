//! The [`Objective`] of a run: a task, with sampling, weight decay and the counting added.

mod data_parallel;
mod least_value;
mod sampler;

use std::collections::VecDeque;

use anyhow::Result;
use tch::Tensor;

pub(crate) use self::data_parallel::DataParallel;
pub(crate) use self::least_value::Solution;
use self::sampler::Sampler;
use crate::io::long_work;
use crate::io::state::State;
use crate::math::deferred::Deferred;
use crate::math::eigenvalue;
use crate::math::host::add_scaled;
use crate::math::random::{Purpose, Random};
use crate::math::vector::{FlatVector, dot, to_host};
use crate::nn::Shortcut;
use crate::objective::{Batch, Counts, Draw, Objective};
use crate::task::{EvalOptions, Evaluation, Sampling, Task, Theory};

/// In units of √ε, which makes it 3e-5 in float32.
const SHARPNESS_TOLERANCE: f64 = 0.1;

pub(crate) struct Oracle {
    pub parallel: DataParallel,
    sampling: Sampling,
    batch_size: usize,
    weight_decay: f64,
    training: Sampler,
    independent: Sampler,
    counts: Counts,
    statistics_are_due: bool,
    record: StepRecord,
    /// Evaluations whose losses are unread, of which the record gets the first finite one.
    candidates: VecDeque<(Deferred, Option<Tensor>)>,
    /// What the latest evaluation left.
    pub shortcut: Option<Box<dyn Shortcut>>,
}

/// What the rule saw of its batch during one step, which the log gets for free.
#[derive(Default)]
pub(crate) struct StepRecord {
    pub batch_size: usize,
    /// The first finite loss. Later ones may be a search's trials.
    pub loss: Option<f64>,
    /// The gradient that came with that loss.
    pub gradient: Option<Tensor>,
    pub has_evaluated: bool,
    /// The last point, loss and gradient on the whole of a convex f.
    tangent: Option<(Tensor, f64, Tensor)>,
}

impl StepRecord {
    /// A number that F at `x` is known to exceed, with no pass over the data: a convex f lies
    /// above its tangents, and no penalty is negative.
    pub fn floor_at(&self, x: &Tensor) -> Option<f64> {
        let (point, loss, gradient) = self.tangent.as_ref()?;
        let rise = gradient.inner_product(&x.plus(-1.0, point));
        let rounding = 1e3 * x.epsilon() * (loss.abs() + rise.abs());
        Some(loss + rise - rounding).filter(|floor| floor.is_finite())
    }
}

impl Oracle {
    pub fn new(parallel: DataParallel, batch_size: usize, weight_decay: f64, seed: u64) -> Self {
        let sampling = parallel.task.sampling();
        let sampler = |purpose| Sampler::new(sampling.samples, Random::new(seed, purpose));
        Self {
            training: sampler(Purpose::TrainingBatches),
            independent: sampler(Purpose::IndependentBatches),
            parallel,
            sampling,
            batch_size,
            weight_decay,
            counts: Counts::default(),
            statistics_are_due: false,
            record: StepRecord::default(),
            candidates: VecDeque::new(),
            shortcut: None,
        }
    }

    pub fn set_weight_decay(&mut self, weight_decay: f64) {
        self.weight_decay = weight_decay;
    }

    pub fn task(&mut self) -> &mut dyn Task {
        &mut *self.parallel.task
    }

    pub fn theory(&self) -> &dyn Theory {
        self.parallel.task.theory()
    }

    /// Whether every default batch is the same function.
    pub fn is_deterministic(&self) -> bool {
        self.batch_size >= self.samples() && !self.sampling.is_noisy
    }

    pub fn epoch(&self) -> f64 {
        self.training.drawn as f64 / self.samples() as f64
    }

    pub fn take_record(&mut self) -> StepRecord {
        self.record_first_finite(|loss| Some(loss.item()));
        std::mem::take(&mut self.record)
    }

    /// Goes through the candidates as far as `value` tells their losses.
    fn record_first_finite(&mut self, value: fn(&Deferred) -> Option<f64>) {
        while let Some(loss) = self.candidates.front().and_then(|(loss, _)| value(loss)) {
            let gradient = self.candidates.pop_front().and_then(|(_, gradient)| gradient);
            if loss.is_finite() {
                (self.record.loss, self.record.gradient) = (Some(loss), gradient);
                self.candidates.clear();
            }
        }
    }

    pub fn smoothness(&self) -> Option<f64> {
        Some(self.theory().smoothness(&self.parallel.ranks)? + self.weight_decay)
    }

    pub fn least_value(&self) -> Option<f64> {
        (self.weight_decay == 0.0).then(|| self.theory().least_value())?
    }

    /// F at `x` on all the training data, and if asked the gradient's norm. With a penalty that
    /// is ‖x − prox(x − g)‖, which is likewise zero just at an optimum.
    pub fn measure(&mut self, x: &Tensor, with_gradient: bool) -> Result<(f64, Option<f64>)> {
        let Evaluation { loss, gradient, .. } = self.evaluate_whole(x, with_gradient)?;
        let norm = gradient.map(|gradient| match self.theory().penalty() {
            Some(penalty) => x.distance(&penalty.prox(x - gradient, 1.0)),
            None => gradient.length(),
        });
        Ok((loss.item() + self.penalty(x), norm))
    }

    /// f and its gradient on all the training data.
    pub fn exact_gradient(&mut self, x: &Tensor) -> Result<(f64, Tensor)> {
        self.evaluate_whole(x, true)?.with_gradient()
    }

    /// The largest eigenvalue of f's Hessian at `x`, on so many samples, which are always the same.
    pub fn sharpness(&mut self, x: &Tensor, samples: usize) -> Result<f64> {
        let (all, noise) = (self.samples(), Random::new(0, Purpose::IndependentBatches));
        let batch = match samples.max(self.sampling.smallest_batch) {
            some if some < all => Batch::some_of(all, some, noise),
            _ => Batch::whole(all, noise),
        };
        let tolerance = SHARPNESS_TOLERANCE * x.epsilon().sqrt();
        let started = std::time::Instant::now();
        let of_loss = eigenvalue::largest(x.numel(), tolerance, |vector, sum| {
            self.parallel.together(long_work::check(started).map_err(Into::into))?;
            let vector = Tensor::from_slice(vector).to_kind(x.kind()).to_device(x.device());
            add_scaled(sum, 1.0, &to_host(&self.parallel.hvp(&batch, x, &vector)?));
            Ok(())
        })?;
        Ok(of_loss + self.weight_decay)
    }

    /// Nothing is counted, and no statistics move.
    fn evaluate_whole(&mut self, x: &Tensor, with_gradient: bool) -> Result<Evaluation> {
        let batch = Batch::whole(self.samples(), Random::new(0, Purpose::IndependentBatches));
        self.evaluate(&batch, x, EvalOptions { with_gradient, tracks_statistics: false })
    }

    pub fn state(&mut self, state: &mut State) {
        state.field("drawn", &mut self.training.drawn);
        state.field("drawn_independent", &mut self.independent.drawn);
        self.counts.state(state);
        if let Some(weights) = self.task().weights() {
            state.group("task", |state| weights.state(state));
        }
    }

    fn evaluate(&mut self, batch: &Batch, x: &Tensor, options: EvalOptions) -> Result<Evaluation> {
        // First, so that its memory serves the new one.
        self.shortcut = None;
        let Evaluation { loss, gradient, shortcut } = self.parallel.evaluate(batch, x, options)?;
        let decay = self.weight_decay;
        if decay == 0.0 {
            self.shortcut = shortcut;
            return Ok(Evaluation::new(loss, gradient));
        }
        let gradient = gradient.map(|gradient| gradient.plus(decay, x));
        Ok(Evaluation::new(loss + dot(x, x) * (decay / 2.0), gradient))
    }

    fn evaluate_for_rule(
        &mut self,
        batch: &Batch,
        x: &Tensor,
        with_gradient: bool,
    ) -> Result<Evaluation> {
        let is_training = !batch.is_independent;
        let tracks_statistics = is_training && std::mem::take(&mut self.statistics_are_due);
        let found = self.evaluate(batch, x, EvalOptions { with_gradient, tracks_statistics })?;
        let (loss, gradient) = (&found.loss, found.gradient.as_ref());
        self.record.has_evaluated |= is_training;
        if let Some(gradient) = gradient.filter(|_| batch.is_exact && self.theory().is_convex()) {
            self.record.tangent = Some((x.copy(), loss.item(), gradient.shallow_clone()));
        }
        if is_training && self.record.loss.is_none() {
            self.candidates.push_back((loss.clone(), gradient.map(Tensor::shallow_clone)));
            self.record_first_finite(Deferred::known);
        }
        Ok(found)
    }
}

impl Objective for Oracle {
    fn samples(&self) -> usize {
        self.sampling.samples
    }

    fn draw(&mut self, draw: Draw) -> Batch {
        let batch = match draw {
            Draw::Next => self.training.draw(self.batch_size),
            Draw::Sized(size) => self.training.draw(size.max(self.sampling.smallest_batch)),
            Draw::Independent => self.independent.draw(self.batch_size),
        };
        let is_independent = draw == Draw::Independent;
        if !is_independent {
            self.statistics_are_due = true;
            self.record.batch_size = batch.size();
        }
        let is_exact = batch.size() == self.samples() && !self.sampling.is_noisy;
        Batch { is_exact, is_independent, ..batch }
    }

    fn loss(&mut self, batch: &Batch, x: &Tensor) -> Result<f64> {
        self.counts.add_loss(batch);
        Ok(self.evaluate_for_rule(batch, x, false)?.loss.item())
    }

    fn gradient(&mut self, batch: &Batch, x: &Tensor) -> Result<(f64, Tensor)> {
        self.deferred_gradient(batch, x).map(|(loss, gradient)| (loss.item(), gradient))
    }

    fn deferred_gradient(&mut self, batch: &Batch, x: &Tensor) -> Result<(Deferred, Tensor)> {
        self.counts.add_gradient(batch);
        self.evaluate_for_rule(batch, x, true)?.with_deferred_loss()
    }

    fn loss_after_step(
        &mut self,
        batch: &Batch,
        x: &Tensor,
        gradient: &Tensor,
        step_size: f64,
    ) -> Result<f64> {
        let quick =
            self.shortcut.as_ref().and_then(|s| s.loss_after_step(batch, x, gradient, step_size));
        let Some(loss) = quick else { return self.loss(batch, &x.plus(-step_size, gradient)) };
        self.counts.add_loss(batch);
        Ok(loss)
    }

    fn gradient_change(&mut self, batch: &Batch, gradient: &Tensor, other: &Tensor) -> Result<f64> {
        let quick = self.shortcut.as_ref().and_then(|s| s.gradient_change(batch, gradient, other));
        let Some(change) = quick else {
            return Ok(self.deferred_gradient(batch, other)?.1.distance(gradient));
        };
        self.counts.add_gradient(batch);
        Ok(change)
    }

    fn hessian_vector_product(
        &mut self,
        batch: &Batch,
        x: &Tensor,
        vector: &Tensor,
    ) -> Result<Tensor> {
        self.counts.add_hvp(batch);
        let product = self.parallel.hvp(batch, x, vector)?;
        Ok(if self.weight_decay == 0.0 { product } else { product.plus(self.weight_decay, vector) })
    }

    fn penalty(&self, x: &Tensor) -> f64 {
        self.theory().penalty().map_or(0.0, |penalty| penalty.value(x))
    }

    fn prox(&self, x: Tensor, step_size: f64) -> Tensor {
        match self.theory().penalty() {
            Some(penalty) => penalty.prox(x, step_size),
            None => x,
        }
    }

    fn counts(&self) -> Counts {
        self.counts
    }
}

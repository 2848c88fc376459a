//! A task that the ranks work on together. Each takes its part of every batch, and all get the same
//! sums, so a rule makes the same decisions on each and needn't know that there are others.

use anyhow::Result;
use tch::Tensor;

use super::{EvalOptions, Evaluation, Penalty, Tally, Task};
use crate::batch::Batch;
use crate::data::Split;
use crate::nn::flat;
use crate::ranks;
use crate::state::State;

/// It offers none of the task's shortcuts, which hold only for a gradient of the task's own.
pub(crate) struct Shared(pub Box<dyn Task>);

/// The sum over the ranks of `weight`·`vector`. With no weight, even a NaN adds nothing.
fn weighted_sum(weight: f64, vector: &Tensor) -> Result<Tensor> {
    ranks::sum_vector(if weight == 0.0 { vector.zeros_like() } else { vector * weight })
}

impl Shared {
    /// Each rank has moved them toward its own part's, so their mean is one move toward the mean.
    fn average_statistics(&self, weight: f64) -> Result<()> {
        let statistics = self.0.statistics();
        if statistics.is_empty() {
            return Ok(());
        }
        let means = weighted_sum(weight, &flat::flatten(&statistics))?;
        for (own, mean) in statistics.iter().zip(flat::unflatten(&means, statistics.iter())) {
            own.shallow_clone().copy_(&mean);
        }
        Ok(())
    }
}

impl Task for Shared {
    fn evaluate(&mut self, batch: &Batch, x: &Tensor, look: EvalOptions) -> Result<Evaluation> {
        let part = self.0.own_part(batch);
        let weight = part.size() as f64 / batch.size() as f64;
        let Evaluation { loss, gradient, .. } = match part.size() {
            0 => Evaluation::new(0.0, look.with_gradient.then(|| x.shallow_clone())),
            _ => self.0.evaluate(&part, x, look)?,
        };
        let [loss, ..] = ranks::sum(batch.size() as u64, [weight * loss, 0.0, 0.0, 0.0])?;
        if look.tracks_statistics {
            self.average_statistics(weight)?;
        }
        Ok(Evaluation::new(
            loss,
            gradient.map(|gradient| weighted_sum(weight, &gradient)).transpose()?,
        ))
    }

    fn tally(&mut self, x: &Tensor, split: Split) -> Result<Option<Tally>> {
        let Some(own) = self.0.tally(x, split)? else { return Ok(None) };
        let [correct, squared_error] =
            [own.correct, own.squared_error].map(Option::unwrap_or_default);
        let [samples, loss, correct, squared_error] =
            ranks::sum(0, [own.samples, own.loss, correct, squared_error])?;
        let (correct, squared_error) =
            (own.correct.and(Some(correct)), own.squared_error.and(Some(squared_error)));
        Ok(Some(Tally { samples, loss, correct, squared_error }))
    }

    fn refresh_statistics(&mut self, x: &Tensor) -> Result<f64> {
        let weight = self.0.refresh_statistics(x)?;
        self.average_statistics(weight).map(|()| 1.0)
    }

    fn samples(&self) -> usize {
        self.0.samples()
    }

    fn start(&self) -> Tensor {
        self.0.start()
    }

    fn penalty(&self) -> Option<Penalty> {
        self.0.penalty()
    }

    fn is_convex(&self) -> bool {
        self.0.is_convex()
    }

    fn smoothness(&self) -> Option<f64> {
        self.0.smoothness()
    }

    fn least_value(&self) -> Option<f64> {
        self.0.least_value()
    }

    fn has_held_out(&self) -> bool {
        self.0.has_held_out()
    }

    fn weights(&self, x: &Tensor) -> Vec<(String, Tensor)> {
        self.0.weights(x)
    }

    fn is_noisy(&self) -> bool {
        self.0.is_noisy()
    }

    fn smallest_batch(&self) -> usize {
        self.0.smallest_batch()
    }

    fn state(&mut self, state: &mut State) {
        self.0.state(state);
    }
}

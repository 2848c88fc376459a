//! A task that the ranks work on together. Each takes its part of every batch, and all get the same
//! sums, so a rule makes the same decisions on each and needn't know that there are others.

use anyhow::Result;
use tch::Tensor;

use crate::data::Split;
use crate::distributed::Communicator;
use crate::io::signals::{self, Interrupted};
use crate::math::flat;
use crate::math::random::{Purpose, Random};
use crate::objective::Batch;
use crate::task::{Answers, EvalOptions, Evaluation, Metrics, Task};

/// The samples that BatchNorm's statistics are measured afresh on.
const REFRESH_SAMPLES: usize = 4096;

pub(crate) struct DataParallel {
    pub task: Box<dyn Task>,
    pub ranks: Communicator,
}

impl DataParallel {
    pub(super) fn evaluate(
        &mut self,
        batch: &Batch,
        x: &Tensor,
        options: EvalOptions,
    ) -> Result<Evaluation> {
        if self.ranks.is_alone() {
            return self.task.evaluate(batch, x, options);
        }
        let local = self.task.local_batch(batch, self.ranks.shard());
        let weight = local.size() as f64 / batch.size() as f64;
        // A shortcut would hold only for this rank's own gradient.
        let Evaluation { loss, gradient, .. } = match local.size() {
            0 => Evaluation::new(0.0, options.with_gradient.then(|| x.shallow_clone())),
            _ => self.task.evaluate(&local, x, options)?,
        };
        let [loss] = self.ranks.all_reduce_sums(batch.size() as u64, [weight * loss.item()])?;
        if options.tracks_statistics {
            self.average_statistics(weight)?;
        }
        let gradient = gradient.map(|gradient| self.weighted_sum(weight, &gradient));
        Ok(Evaluation::new(loss, gradient.transpose()?))
    }

    pub(super) fn hvp(&mut self, batch: &Batch, x: &Tensor, vector: &Tensor) -> Result<Tensor> {
        if self.ranks.is_alone() {
            return self.task.hvp(batch, x, vector);
        }
        let local = self.task.local_batch(batch, self.ranks.shard());
        let product = match local.size() {
            0 => x.shallow_clone(),
            _ => self.task.hvp(&local, x, vector)?,
        };
        self.weighted_sum(local.size() as f64 / batch.size() as f64, &product)
    }

    /// How `x` does on each held-out split that there is, by the split's name.
    pub fn metrics(&mut self, x: &Tensor) -> Result<Vec<(&'static str, Metrics)>> {
        let mut all = Vec::new();
        for (split, name) in Split::HELD_OUT {
            all.extend(self.metrics_on(split, x, None)?.map(|metrics| (name, metrics)));
        }
        Ok(all)
    }

    /// As [`Self::metrics`], with each sample's answer.
    pub fn answers(&mut self, x: &Tensor) -> Result<Vec<(&'static str, Metrics, Answers)>> {
        let mut all = Vec::new();
        for (split, name) in Split::HELD_OUT {
            let mut own = Answers::default();
            if let Some(metrics) = self.metrics_on(split, x, Some(&mut own))? {
                all.push((name, metrics, own.gathered(&self.ranks)?));
            }
        }
        Ok(all)
    }

    pub fn metrics_on(
        &mut self,
        split: Split,
        x: &Tensor,
        answers: Option<&mut Answers>,
    ) -> Result<Option<Metrics>> {
        if !self.task.has(split) {
            return Ok(None);
        }
        let own = self.task.metrics(x, (split, self.ranks.shard()), answers);
        let own = self.together(own)?;
        let [correct, squared_error] =
            [own.correct, own.squared_error].map(Option::unwrap_or_default);
        let own_sums = [own.samples, own.loss, correct, squared_error];
        let [samples, loss, correct, squared_error] = self.ranks.all_reduce_sums(0, own_sums)?;
        let correct = own.correct.and(Some(correct));
        let squared_error = own.squared_error.and(Some(squared_error));
        Ok(Some(Metrics { samples, loss, correct, squared_error, ..own }))
    }

    /// Measures BatchNorm's statistics afresh at `x`, on some samples that the `seed` fixes.
    pub fn refresh_statistics(&mut self, x: &Tensor, seed: u64) -> Result<()> {
        if self.statistics().is_empty() {
            return Ok(());
        }
        let (samples, random) = (self.task.sampling().samples, Random::new(seed, Purpose::Split));
        let batch = Batch::some_of(samples, REFRESH_SAMPLES, random);
        let local = self.task.local_batch(&batch, self.ranks.shard());
        // Cut short by a signal, they are rough, and still those that the run exports.
        let outcome = signals::catch(self.task.refresh_statistics(&local, x))?;
        self.average_statistics(local.size() as f64 / batch.size() as f64)?;
        self.together(outcome.map_err(Into::into))
    }

    /// What one rank gave up for a signal, all do.
    pub(super) fn together<T>(&self, own: Result<T>) -> Result<T> {
        let own = signals::catch(own)?;
        let signal = own.as_ref().err().map_or(0, |Interrupted(signal)| *signal);
        match self.ranks.all_reduce_max(signal.into())? as i32 {
            0 => Ok(own?),
            signal => Err(Interrupted(signal).into()),
        }
    }

    fn statistics(&mut self) -> Vec<Tensor> {
        self.task.weights().map_or(Vec::new(), |weights| weights.statistics())
    }

    /// Each rank has moved them toward its own part's, so their mean is one move toward the mean.
    fn average_statistics(&mut self, weight: f64) -> Result<()> {
        let statistics = self.statistics();
        if !self.ranks.is_alone() && !statistics.is_empty() {
            let means = self.weighted_sum(weight, &flat::flatten(&statistics))?;
            for (own, mean) in statistics.iter().zip(flat::unflatten(&means, statistics.iter())) {
                own.shallow_clone().copy_(&mean);
            }
        }
        Ok(())
    }

    /// The sum over the ranks of `weight`·`vector`. With no weight, even a NaN adds nothing.
    fn weighted_sum(&self, weight: f64, vector: &Tensor) -> Result<Tensor> {
        self.ranks.all_reduce(if weight == 0.0 { vector.zeros_like() } else { vector * weight })
    }
}

//! Linear models on sparse rows: `f = mean ℓ(aᵢᵀx, bᵢ) + (l2/2)‖x‖²` and `h = l1·‖x‖₁`.
//! An intercept is the last entry of x, and neither term penalises it.

use std::sync::{Arc, OnceLock};

use anyhow::Result;
use tch::Tensor;

use super::loss::Loss;
use super::patterns::Patterns;
use super::slices::{add_scaled, dot, hvp_on_slices, on_slices, zeros};
use super::total::Total;
use crate::data::{Samples, Split, Splits, Table};
use crate::device::simd::vectorised;
use crate::device::threads;
use crate::distributed::{Communicator, Shard};
use crate::math::eigenvalue;
use crate::math::vector::to_host;
use crate::objective::{Batch, LinearShape};
use crate::task::{Answers, EvalOptions, Evaluation, Metrics, Penalty, Sampling, Task, Theory};
use crate::yaml::number::{above_one, non_negative};
use crate::yaml::options;

/// The rows whose losses are taken together, while their entries are still in the cache.
const RUN: usize = 128;
/// A thread's job has at least this many entries, and a batch makes at most so many jobs.
const MIN_ENTRIES: usize = 20_000;
const MAX_JOBS: usize = 64;

options! {
    #[derive(Copy)]
    pub(crate) struct Options {
        /// Adds (l2/2)·‖x‖²
        l2: f64, "non_negative";
        /// Adds the penalty l1·‖x‖₁
        l1: f64, "non_negative";
        /// Adds a constant term, which is not penalised
        pub intercept: bool;
    }
}

options! {
    pub(crate) struct LpOptions {
        /// The power
        pub p: f64 = 4.0, "above_one";
    }
}

pub(super) struct Linear {
    /// With the entries of this rank's rows alone.
    tables: Splits<Table>,
    own_rows: Arc<[usize]>,
    /// Looked for at the first pass over all the rows.
    patterns: OnceLock<Option<Patterns>>,
    loss: Loss,
    options: Options,
    /// Those of the latest product. A solve takes many at one point.
    curvatures: Option<Curvatures>,
}

/// The second derivatives of a batch's mean loss at `x`, in each of its predictions.
struct Curvatures {
    batch: Batch,
    x: Vec<f64>,
    by_place: Vec<f64>,
}

impl Linear {
    pub fn new(tables: Splits<Table>, loss: Loss, options: Options) -> Self {
        let own_rows = (0..tables.train.count()).filter(|&row| tables.train.owns(row)).collect();
        Self { tables, own_rows, patterns: OnceLock::new(), loss, options, curvatures: None }
    }

    fn unknowns(&self) -> usize {
        self.tables.train.width + usize::from(self.options.intercept)
    }

    /// Runs `job` on each chunk of the batch, with the rows, `x` in their columns, and a part of
    /// `sum` to add to. The rows are the training rows, or their patterns in their place.
    fn over_rows<R: Send>(
        &self,
        batch: &Batch,
        x: &[f64],
        sum: Option<&mut [f64]>,
        job: impl Fn(&Table, &Batch, &[f64], Option<&mut [f64]>) -> R + Sync,
    ) -> Vec<R> {
        let in_jobs = |table: &Table, x: &[f64], mut sum: Option<&mut [f64]>| {
            // Each job has a sum of its own, which its rows must outweigh. The jobs don't depend
            // on the threads, and so neither does the rounding.
            let entries = self.tables.train.entries() as f64 / self.own_rows.len() as f64
                * batch.size() as f64;
            let jobs = (entries as usize / MIN_ENTRIES.max(4 * x.len())).clamp(1, MAX_JOBS);
            let with_sum = sum.is_some();
            let parts = threads::map(batch.chunks(batch.size().div_ceil(jobs)), |chunk| {
                let mut part = with_sum.then(|| vec![0.0; x.len()]);
                (job(table, &chunk, x, part.as_deref_mut()), part)
            });
            let add = |(result, part): (R, Option<Vec<f64>>)| {
                sum.iter_mut().zip(part).for_each(|(sum, part)| add_scaled(sum, 1.0, &part));
                result
            };
            parts.into_iter().map(add).collect()
        };
        let (table, is_whole) = (&self.tables.train, batch.size() == self.own_rows.len());
        let patterns = is_whole.then(|| self.patterns.get_or_init(|| Patterns::find(table)));
        let Some(Some(patterns)) = patterns else { return in_jobs(table, x, sum) };
        let weights = patterns.weights(x, &x[table.width..]);
        let mut of_patterns = sum.is_some().then(|| vec![0.0; weights.len()]);
        let results = in_jobs(&patterns.shown, &weights, of_patterns.as_deref_mut());
        sum.into_iter().zip(of_patterns).for_each(|(sum, part)| patterns.spread(&part, sum));
        results
    }

    fn curvatures(&self, batch: &Batch, x: Vec<f64>) -> Curvatures {
        let share = 1.0 / batch.size() as f64;
        let parts = self.over_rows(batch, &x, None, |table, chunk, x, _| {
            let at = |row| self.loss.curvature(predict(table, row, x), table.labels[row]);
            Vec::from_iter(chunk.rows().map(|row| share * at(row)))
        });
        Curvatures { batch: batch.clone(), x, by_place: parts.concat() }
    }

    /// Sums the batch's losses, and adds `share` of each one's gradient.
    #[inline(always)]
    fn add_rows(
        &self,
        table: &Table,
        batch: &Batch,
        x: &[f64],
        share: f64,
        mut gradient: Option<&mut [f64]>,
    ) -> Total {
        let (mut totals, mut losses, mut grads) = ([Total::default(); 8], [0.0; RUN], [0.0; RUN]);
        for rows in Vec::from_iter(batch.rows()).chunks(RUN) {
            // These hold each row's prediction and label until the loss replaces them.
            for (&row, (loss, grad)) in rows.iter().zip(losses.iter_mut().zip(&mut grads)) {
                (*loss, *grad) = (predict(table, row, x), table.labels[row]);
            }
            let pairs = losses[..rows.len()].iter_mut().zip(&mut grads);
            match self.loss {
                // Spelled out, so that this loop has no branch and is vectorised.
                Loss::Logistic => {
                    for (z, b) in pairs {
                        (*z, *b) = Loss::Logistic.at(*z, *b)
                    }
                }
                other => {
                    for (z, b) in pairs {
                        (*z, *b) = other.at(*z, *b)
                    }
                }
            }
            for losses in losses[..rows.len()].chunks(totals.len()) {
                totals.iter_mut().zip(losses).for_each(|(total, &loss)| total.add(loss));
            }
            if let Some(gradient) = &mut gradient {
                for (&row, grad) in rows.iter().zip(grads) {
                    add_row(table, row, share * grad, gradient);
                }
            }
        }
        Total::of(totals)
    }
}

#[inline(always)]
pub(crate) fn predict(table: &Table, row: usize, x: &[f64]) -> f64 {
    table.dot(row, x) + x.get(table.width).unwrap_or(&0.0)
}

/// The transpose of [`predict`].
#[inline(always)]
fn add_row(table: &Table, row: usize, factor: f64, sum: &mut [f64]) {
    table.add_row(row, factor, sum);
    if let Some(intercept) = sum.get_mut(table.width) {
        *intercept += factor;
    }
}

/// Sums `loss(prediction, label)`, and the right signs or else the squared errors.
pub(super) fn metrics(
    table: &Table,
    x: &[f64],
    are_signs: bool,
    loss: impl Fn(f64, f64) -> f64,
    mut answers: Option<&mut Answers>,
) -> Metrics {
    let (mut metrics, mut correct, mut squared_error) = (Metrics::default(), 0.0, 0.0);
    for (row, &label) in table.labels.iter().enumerate().filter(|&(row, _)| table.owns(row)) {
        let prediction = predict(table, row, x);
        metrics.samples += 1.0;
        metrics.loss += loss(prediction, label);
        correct += f64::from((prediction > 0.0) == (label > 0.0));
        squared_error += (prediction - label).powi(2);
        match &mut answers {
            Some(answers) if are_signs => answers.push((label > 0.0).into(), &[0.0, prediction]),
            Some(answers) => answers.push(label, &[prediction]),
            None => {}
        }
    }
    Metrics {
        is_of_bytes: false,
        correct: are_signs.then_some(correct),
        squared_error: (!are_signs).then_some(squared_error),
        ..metrics
    }
}

/// λmax(AᵀA), where A has a column of ones if `unknowns` has room for an intercept.
pub(super) fn squared_norm(table: &Table, unknowns: usize, ranks: &Communicator) -> f64 {
    let found = eigenvalue::largest(unknowns, 1e-14, |x, product| {
        let mut sum = vec![0.0; unknowns];
        let own_rows = (0..table.count()).filter(|&row| table.owns(row));
        own_rows.for_each(|row| add_row(table, row, predict(table, row, x), &mut sum));
        if !ranks.is_alone() {
            sum = to_host(&ranks.all_reduce(Tensor::from_slice(&sum))?);
        }
        add_scaled(product, 1.0, &sum);
        Ok(())
    });
    // If a rank has failed, that rank says why.
    found.unwrap_or(f64::INFINITY)
}

impl Task for Linear {
    fn sampling(&self) -> Sampling {
        Sampling::of(self.tables.train.count())
    }

    fn start(&self) -> Tensor {
        zeros(self.unknowns())
    }

    fn evaluate(&mut self, batch: &Batch, x: &Tensor, options: EvalOptions) -> Result<Evaluation> {
        on_slices(x, options, |x, mut gradient| {
            let (share, l2) = (1.0 / batch.size() as f64, self.options.l2);
            let parts = self.over_rows(
                batch,
                x,
                gradient.as_deref_mut(),
                |table, chunk, x, sum| vectorised!(_ => self.add_rows(table, chunk, x, share, sum)),
            );
            let loss = share * Total::of(parts).value();
            if l2 == 0.0 {
                return loss;
            }
            let weights = &x[..self.tables.train.width];
            if let Some(gradient) = gradient {
                add_scaled(gradient, l2, weights);
            }
            loss + l2 / 2.0 * dot(weights, weights)
        })
    }

    fn hvp(&mut self, batch: &Batch, x: &Tensor, vector: &Tensor) -> Result<Tensor> {
        let (kept, x) = (self.curvatures.take(), to_host(x));
        let kept = kept.filter(|kept| kept.batch.is_same_as(batch) && kept.x == x);
        let curvatures = kept.unwrap_or_else(|| self.curvatures(batch, x));
        let product = hvp_on_slices(vector, |vector, product| {
            self.over_rows(batch, vector, Some(product), |table, chunk, vector, sum| {
                let own = &curvatures.by_place[chunk.places.start - batch.places.start..];
                let sum = sum.unwrap_or_default();
                vectorised!(_ => for (row, curvature) in chunk.rows().zip(own) {
                    add_row(table, row, curvature * predict(table, row, vector), sum);
                })
            });
            add_scaled(product, self.options.l2, &vector[..self.tables.train.width]);
        });
        self.curvatures = Some(curvatures);
        product
    }

    fn local_batch(&self, batch: &Batch, _: Shard) -> Batch {
        let is_whole = batch.size() == self.tables.train.count();
        let own_rows = || batch.rows().filter(|&row| self.tables.train.owns(row)).collect();
        batch.with_rows(if is_whole { self.own_rows.clone() } else { own_rows() })
    }

    fn has(&self, split: Split) -> bool {
        self.tables.get(split).is_some()
    }

    fn metrics(
        &mut self,
        x: &Tensor,
        (split, _): (Split, Shard),
        answers: Option<&mut Answers>,
    ) -> Result<Metrics> {
        let are_signs = self.loss == Loss::Logistic;
        let loss = |prediction, label| self.loss.at(prediction, label).0;
        let table = self.tables.get(split).unwrap_or(&self.tables.train);
        Ok(metrics(table, &to_host(x), are_signs, loss, answers))
    }

    fn theory(&self) -> &dyn Theory {
        self
    }
}

impl Theory for Linear {
    fn penalty(&self) -> Option<Penalty> {
        let (weight, entries) = (self.options.l1, self.tables.train.width as i64);
        (weight > 0.0).then_some(Penalty::L1 { weight, entries })
    }

    fn is_convex(&self) -> bool {
        true
    }

    fn linear_shape(&self, ranks: &Communicator) -> Result<Option<LinearShape>> {
        let [entries] = ranks.all_reduce_sums(0, [self.tables.train.entries() as f64])?;
        Ok(self.loss.largest_curvature().map(|_| LinearShape {
            is_quadratic: self.loss != Loss::Logistic,
            has_l2: self.options.l2 > 0.0,
            entries_a_column: entries / self.unknowns() as f64,
        }))
    }

    fn smoothness(&self, ranks: &Communicator) -> Option<f64> {
        let curvature = self.loss.largest_curvature()? / self.tables.train.count() as f64;
        Some(curvature * squared_norm(&self.tables.train, self.unknowns(), ranks) + self.options.l2)
    }
}

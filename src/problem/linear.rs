//! Linear models on sparse rows: `f = mean ℓ(aᵢᵀx, bᵢ) + (l2/2)‖x‖²` and `h = l1·‖x‖₁`.
//! An intercept is the last entry of x, and neither term penalises it.

use std::sync::{Arc, OnceLock};

use anyhow::Result;
use tch::Tensor;

use super::patterns::Patterns;
use super::slices::{add_scaled, dot, on_slices, zeros};
use super::{eigenvalue, logistic};
use crate::batch::Batch;
use crate::cpu::{threads, vectorised};
use crate::data::{Samples, Split, Splits, Table};
use crate::distributed::Communicator;
use crate::shard::Shard;
use crate::task::{
    Answers, EvalOptions, Evaluation, HeldOut, Metrics, Penalty, Sampling, Task, Theory,
};
use crate::vector::to_host;
use crate::yaml::number::{above_one, non_negative};
use crate::yaml::options;

/// The rows whose losses are taken together, while their entries are still in the cache.
const RUN: usize = 128;
/// A thread's job has at least this many entries, and a batch makes at most so many jobs.
const LEAST_ENTRIES: usize = 20_000;
const MOST_JOBS: usize = 64;

options! {
    #[derive(Copy)]
    pub(crate) struct Options {
        /// Adds (l2/2)·‖x‖²
        l2: f64, "non_negative";
        /// Adds the penalty l1·‖x‖₁
        l1: f64, "non_negative";
        /// Adds a constant term, which is not penalised
        intercept: bool;
    }
}

options! {
    pub(crate) struct LpOptions {
        /// The power
        pub p: f64 = 4.0, "above_one";
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Loss {
    /// log(1 + exp(−b·z)), for b = ±1
    Logistic,
    /// (z − b)²/2
    Squared,
    /// |z − b|ᵖ/p
    Power(f64),
}

impl Loss {
    /// One sample's loss, and its derivative in the prediction.
    #[inline(always)]
    fn at(self, prediction: f64, label: f64) -> (f64, f64) {
        let error = prediction - label;
        match self {
            Self::Logistic => {
                let (loss, miss) = logistic::loss_and_miss(label * prediction);
                (loss, -label * miss)
            }
            Self::Squared => (error * error / 2.0, error),
            Self::Power(p) => {
                let grad = error.abs().powf(p - 1.0).copysign(error);
                (grad * error / p, grad)
            }
        }
    }

    /// The largest second derivative, if there is one.
    fn curvature(self) -> Option<f64> {
        match self {
            Self::Logistic => Some(0.25),
            Self::Squared => Some(1.0),
            Self::Power(p) => (p == 2.0).then_some(1.0),
        }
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
}

impl Linear {
    pub fn new(tables: Splits<Table>, loss: Loss, options: Options) -> Self {
        let own_rows = (0..tables.train.count()).filter(|&row| tables.train.owns(row)).collect();
        Self { tables, own_rows, patterns: OnceLock::new(), loss, options }
    }

    fn unknowns(&self) -> usize {
        self.tables.train.width + usize::from(self.options.intercept)
    }

    /// On the training rows, or on their patterns in their place. It adds to the `gradient`.
    fn mean_loss(
        &self,
        table: &Table,
        batch: &Batch,
        x: &[f64],
        mut gradient: Option<&mut [f64]>,
    ) -> f64 {
        let share = 1.0 / batch.size() as f64;
        // Each job has a gradient of its own, which its rows must outweigh. The jobs don't depend
        // on the threads, and so neither does the rounding.
        let entries =
            self.tables.train.entries() as f64 / self.own_rows.len() as f64 * batch.size() as f64;
        let jobs = (entries as usize / LEAST_ENTRIES.max(4 * x.len())).clamp(1, MOST_JOBS);
        let with_gradient = gradient.is_some();
        let parts = threads::map(batch.chunks(batch.size().div_ceil(jobs)), |chunk| {
            let mut part = with_gradient.then(|| vec![0.0; x.len()]);
            (vectorised!(_ => self.add_rows(table, &chunk, x, share, part.as_deref_mut())), part)
        });
        let mut total = Total::default();
        for (loss, part) in parts {
            total.merge(loss);
            if let (Some(gradient), Some(part)) = (&mut gradient, part) {
                add_scaled(gradient, 1.0, &part);
            }
        }
        share * (total.sum + total.rounded_off)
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
        let mut total = Total::default();
        totals.into_iter().for_each(|part| total.merge(part));
        total
    }
}

/// A sum that keeps what rounding drops: line searches and gaps live on the loss's last digits.
#[derive(Clone, Copy, Default)]
struct Total {
    sum: f64,
    rounded_off: f64,
}

impl Total {
    #[inline(always)]
    fn add(&mut self, term: f64) {
        let sum = self.sum + term;
        let taken = sum - self.sum;
        self.rounded_off += (self.sum - (sum - taken)) + (term - taken);
        self.sum = sum;
    }

    fn merge(&mut self, other: Self) {
        self.add(other.sum);
        self.add(other.rounded_off);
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
    eigenvalue::largest(unknowns, |x, product| {
        let mut sum = vec![0.0; unknowns];
        let own_rows = (0..table.count()).filter(|&row| table.owns(row));
        own_rows.for_each(|row| add_row(table, row, predict(table, row, x), &mut sum));
        if !ranks.is_alone() {
            // If a rank has failed, this ends the iteration, and that rank says why.
            let all = ranks.all_reduce(Tensor::from_slice(&sum));
            sum = all.map_or(vec![f64::NAN], |all| to_host(&all));
        }
        add_scaled(product, 1.0, &sum);
    })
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
            let (table, l2) = (&self.tables.train, self.options.l2);
            let is_whole = batch.size() == self.own_rows.len();
            let loss = match is_whole.then(|| self.patterns.get_or_init(|| Patterns::find(table))) {
                Some(Some(patterns)) => {
                    let weights = patterns.weights(x, &x[table.width..]);
                    let mut grads = gradient.is_some().then(|| vec![0.0; weights.len()]);
                    let loss =
                        self.mean_loss(&patterns.shown, batch, &weights, grads.as_deref_mut());
                    if let (Some(gradient), Some(grads)) = (&mut gradient, grads) {
                        patterns.spread(&grads, gradient);
                    }
                    loss
                }
                _ => self.mean_loss(table, batch, x, gradient.as_deref_mut()),
            };
            if l2 == 0.0 {
                return loss;
            }
            let weights = &x[..table.width];
            if let Some(gradient) = gradient {
                add_scaled(gradient, l2, weights);
            }
            loss + l2 / 2.0 * dot(weights, weights)
        })
    }

    fn local_batch(&self, batch: &Batch, _: Shard) -> Batch {
        let is_whole = batch.size() == self.tables.train.count();
        let own_rows = || batch.rows().filter(|&row| self.tables.train.owns(row)).collect();
        batch.with_rows(if is_whole { self.own_rows.clone() } else { own_rows() })
    }

    fn held_out(&mut self) -> Option<&mut dyn HeldOut> {
        self.tables.has_held_out().then_some(self)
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

    fn smoothness(&self, ranks: &Communicator) -> Option<f64> {
        let curvature = self.loss.curvature()? / self.tables.train.count() as f64;
        Some(curvature * squared_norm(&self.tables.train, self.unknowns(), ranks) + self.options.l2)
    }
}

impl HeldOut for Linear {
    fn metrics(
        &mut self,
        x: &Tensor,
        (split, _): (Split, Shard),
        answers: Option<&mut Answers>,
    ) -> Result<Option<Metrics>> {
        let are_signs = self.loss == Loss::Logistic;
        let loss = |prediction, label| self.loss.at(prediction, label).0;
        Ok(self
            .tables
            .held_out(split)
            .map(|table| metrics(table, &to_host(x), are_signs, loss, answers)))
    }
}

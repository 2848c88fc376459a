//! What `log` measures only if it is asked to. None of it is counted, or changes a step.

use anyhow::Result;
use tch::Tensor;

use super::Experiment;
use super::monitor::{Monitor, Observation};
use crate::data::Split;
use crate::math::vector::{Norm, to_host};
use crate::sink::{Histogram, Row};
use crate::task;

/// For a network on mini-batches. The largest eigenvalue on so many is near the whole set's.
const SHARPNESS_SAMPLES: usize = 1024;

/// What the latest step left, in flat vectors.
#[derive(Default)]
pub(super) struct LastStep {
    /// The first that the rule took.
    pub gradient: Option<Tensor>,
    /// The output point before it.
    pub before: Option<Tensor>,
}

/// Adds the readings that need the step itself to the row. Readings may get it logged, but never have
/// a tolerance checked, which could end the run sooner.
pub(super) fn read_step(run: &mut Experiment, seen: &mut Observation, step: &LastStep) {
    let log = run.spec.log;
    if seen.has_diverged() {
        return;
    }
    if seen.agenda.reads_instruments {
        seen.agenda.is_logged |= log.train_accuracy || log.histograms || log.sharpness;
        if log.histograms {
            add_histograms(run, step, &mut seen.row);
        }
    }
    if log.norms && seen.agenda.is_logged {
        add_norms(run, step, &mut seen.row);
    }
}

/// Adds those that need only the output point, and take long.
pub(super) fn read_point(mut monitor: Monitor, seen: &mut Observation) -> Result<()> {
    let (log, is_due) =
        (monitor.experiment.spec.log, seen.agenda.reads_instruments && !seen.has_diverged());
    if is_due && log.train_accuracy {
        monitor.refresh_statistics()?;
        add_training_scores(monitor.experiment, &mut seen.row)?;
    }
    if is_due && log.sharpness {
        add_sharpness(monitor.experiment, &mut seen.row)?;
    }
    Ok(())
}

fn add_training_scores(
    Experiment { oracle, rule, .. }: &mut Experiment,
    row: &mut Row,
) -> Result<()> {
    if let Some(metrics) = oracle.parallel.metrics_on(Split::Train, rule.output(), None)? {
        for (key, score) in metrics.scores() {
            // `train/loss` is the loss that the rule sees.
            row.add(format!("train/{}", if key == "loss" { "eval_loss" } else { key }), score);
        }
    }
    Ok(())
}

fn add_sharpness(run: &mut Experiment, row: &mut Row) -> Result<()> {
    let usual = if run.logs_exactly { usize::MAX } else { SHARPNESS_SAMPLES };
    let samples = run.spec.log.sharpness_samples.unwrap_or(usual);
    let eigenvalue = run.oracle.sharpness(run.rule.output(), samples)?;
    row.add("sharpness/eigenvalue", eigenvalue);
    row.add("sharpness/times_step_size", row.get("rule/step_size").map(|size| size * eigenvalue));
    Ok(())
}

fn add_histograms(run: &mut Experiment, step: &LastStep, row: &mut Row) {
    let x = run.rule.output().shallow_clone();
    let vectors = [("weights", Some(&x)), ("gradients", step.gradient.as_ref())];
    for (tag, entries) in by_tensor(run, &vectors) {
        row.histograms.extend(Histogram::of(&to_host(&entries)).map(|found| (tag, found)));
    }
}

fn add_norms(run: &mut Experiment, step: &LastStep, row: &mut Row) {
    let x = run.rule.output().shallow_clone();
    let update = step.before.as_ref().map(|before| &x - before);
    let vectors = [
        ("weight_norm", Some(&x)),
        ("grad_norm", step.gradient.as_ref()),
        ("update_norm", update.as_ref()),
    ];
    // All are begun before the first is read, so that a device is waited for once.
    let begin = |(tag, entries)| (tag, Norm::of(&entries));
    for (tag, norm) in Vec::from_iter(by_tensor(run, &vectors).into_iter().map(begin)) {
        row.add(tag, norm.item());
    }
}

/// Each tensor's entries in each of the flat vectors, tagged as PREFIX/NAME.
fn by_tensor(run: &mut Experiment, vectors: &[(&str, Option<&Tensor>)]) -> Vec<(String, Tensor)> {
    let mut all = Vec::new();
    for parameter in task::parameters(run.oracle.task(), run.rule.output()) {
        for (prefix, vector) in vectors.iter().filter(|_| parameter.numel() > 0) {
            let tag = format!("{prefix}/{}", parameter.name());
            all.extend(vector.map(|vector| (tag, parameter.entries(vector))));
        }
    }
    all
}

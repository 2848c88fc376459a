//! A model's answers for new samples, and their scores.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::data::{Classes, Preprocessing, Target};
use crate::io::message::quote;
use crate::quality::Quality;
use crate::task::{Answers, Metrics, argmax};

/// What `train eval` says.
#[derive(Default)]
pub(crate) struct Scores {
    /// Named as in `summary.json`.
    pub plain: Vec<(String, f64)>,
    /// By split, which is empty for other files.
    pub qualities: Vec<(&'static str, Quality)>,
}

/// A model's answers for some samples.
pub(crate) struct Predictions {
    pub preprocessing: Preprocessing,
    /// As in [`Unseen`](crate::data::Unseen).
    pub id_kind: &'static str,
    pub ids: Vec<String>,
    pub(super) labels: Vec<Option<String>>,
    pub(super) outputs: Vec<f64>,
}

pub(crate) enum Prediction {
    /// The likeliest class, and the logarithm of each class's probability.
    Class(usize, Vec<f64>),
    Value(f64),
}

impl Predictions {
    pub fn each(&self) -> impl Iterator<Item = Prediction> {
        let target = &self.preprocessing.target;
        self.outputs.chunks(target.outputs()).map(move |outputs| match *target {
            Target::Regression { mean, deviation } => {
                Prediction::Value(mean + deviation * outputs[0])
            }
            _ => {
                let best = argmax(outputs);
                let odds: f64 = outputs.iter().map(|logit| (logit - outputs[best]).exp()).sum();
                let logs = outputs.iter().map(|logit| logit - outputs[best] - odds.ln());
                Prediction::Class(best, logs.collect())
            }
        })
    }

    /// The scores against the labels that `input` had. A sample with none is left out.
    pub(super) fn scores(&self, input: &Path) -> Result<Scores> {
        let (mut metrics, shown) = (Metrics::default(), input.display());
        let labelled =
            self.labels.iter().enumerate().filter_map(|(at, label)| Some((at, label.as_ref()?)));
        let (samples, labels): (Vec<_>, Vec<_>) = labelled.unzip();
        let place = |at: usize| format!("{shown}, {} {}", self.id_kind, self.ids[samples[at]]);
        let number = |(at, label): (usize, &&String)| {
            label.parse().ok().with_context(|| {
                format!(
                    "{}: the label {} is not a number. Fix or remove it",
                    place(at),
                    quote(label)
                )
            })
        };
        let (target, mut answers) = (&self.preprocessing.target, Answers::default());
        let truths = match target {
            Target::Classification { classes } => {
                Classes { names: classes.clone(), source: "the model".into() }
                    .indices(&labels, place)?
            }
            _ => labels.iter().enumerate().map(number).collect::<Result<_>>()?,
        };
        let predictions = self.each().zip(&self.labels).filter(|(_, label)| label.is_some());
        for ((prediction, _), truth) in predictions.zip(truths) {
            metrics.samples += 1.0;
            match prediction {
                Prediction::Class(best, logs) => {
                    answers.push(truth, &logs);
                    metrics.loss -= logs[truth as usize];
                    *metrics.correct.get_or_insert(0.0) += f64::from(best == truth as usize);
                }
                Prediction::Value(value) => {
                    answers.push(target.standardised(truth), &[target.standardised(value)]);
                    *metrics.squared_error.get_or_insert(0.0) += (value - truth).powi(2);
                }
            }
        }
        ensure!(metrics.samples > 0.0, "{shown} has no labels. Use train predict");
        Ok(Scores::of_file(metrics, Quality::of(&answers, &self.preprocessing)))
    }
}

impl Scores {
    pub(super) fn of_file(metrics: Metrics, quality: Quality) -> Self {
        // A regression's loss is in the training's own unit, and would only repeat the RMSE.
        let scores =
            metrics.scores().filter(|(name, _)| *name != "loss" || metrics.correct.is_some());
        let all = [("samples", metrics.samples)].into_iter().chain(scores);
        Self {
            plain: all.map(|(name, value)| (name.into(), value)).collect(),
            qualities: vec![("", quality)],
        }
    }
}

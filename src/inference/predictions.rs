//! A model's answers for new samples, and their scores.

use std::path::PathBuf;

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

/// Runs a model, and hands on its outputs for some samples at a time.
pub(super) type Outputs = Box<dyn FnOnce(&mut dyn FnMut(&[f64]) -> Result<()>) -> Result<()>>;

/// New samples, and a model that is ready to answer. The answers are never all in memory.
pub(crate) struct Predictions {
    pub preprocessing: Preprocessing,
    /// As in [`Unseen`](crate::data::Unseen).
    pub id_kind: &'static str,
    pub ids: Vec<String>,
    pub(super) input: PathBuf,
    pub(super) labels: Vec<Option<String>>,
    pub(super) outputs: Outputs,
}

pub(crate) enum Prediction {
    /// The likeliest class, and the logarithm of each class's probability.
    Class(usize, Vec<f64>),
    Value(f64),
}

impl Prediction {
    fn of(outputs: &[f64], target: &Target) -> Self {
        if let Target::Regression { mean, deviation } = target {
            return Self::Value(mean + deviation * outputs[0]);
        }
        let best = argmax(outputs);
        let odds = outputs.iter().map(|logit| (logit - outputs[best]).exp()).sum::<f64>().ln();
        Self::Class(best, outputs.iter().map(|logit| logit - outputs[best] - odds).collect())
    }
}

impl Predictions {
    /// Calls `each` with every sample's id and answer, in order.
    pub fn for_each(self, mut each: impl FnMut(&str, Prediction) -> Result<()>) -> Result<()> {
        let (target, mut ids) = (&self.preprocessing.target, self.ids.iter());
        (self.outputs)(&mut |some| {
            for (outputs, id) in some.chunks(target.outputs()).zip(&mut ids) {
                ensure!(
                    outputs.iter().all(|output| output.is_finite()),
                    "{}, {} {id}: the model's output is not finite. Check the sample for extreme values",
                    self.input.display(),
                    self.id_kind
                );
                each(id, Prediction::of(outputs, target))?;
            }
            Ok(())
        })
    }

    /// Each sample's class or value, by the label that the input had.
    fn truths(&self) -> Result<Vec<Option<f64>>> {
        let labelled =
            self.labels.iter().enumerate().filter_map(|(at, label)| Some((at, label.as_ref()?)));
        let (samples, labels): (Vec<_>, Vec<_>) = labelled.unzip();
        let shown = self.input.display();
        ensure!(!labels.is_empty(), "{shown} has no labels. Use train predict");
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
        let truths = match &self.preprocessing.target {
            Target::Classification { classes } => {
                Classes { names: classes.clone(), source: "the model".into() }
                    .indices(&labels, place)?
            }
            _ => labels.iter().enumerate().map(number).collect::<Result<_>>()?,
        };
        let mut truths = truths.into_iter();
        Ok(self.labels.iter().map(|label| label.as_ref().and_then(|_| truths.next())).collect())
    }

    /// A sample with no label is left out.
    pub(super) fn scores(self) -> Result<Scores> {
        let (mut truths, preprocessing) = (self.truths()?.into_iter(), self.preprocessing.clone());
        let (target, mut metrics, mut answers) =
            (&preprocessing.target, Metrics::default(), Answers::default());
        self.for_each(|_, prediction| {
            let Some(truth) = truths.next().flatten() else { return Ok(()) };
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
            Ok(())
        })?;
        Ok(Scores::of_file(metrics, Quality::of(&answers, &preprocessing)))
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

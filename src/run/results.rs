//! What a run leaves at its end: the weights to export, their scores, and any doubt about them.

use anyhow::Result;
use serde_json::Value as Json;
use tch::Tensor;

use super::history::{Checked, History, RISEN_LOSS};
use super::monitor::Monitor;
use super::{Ending, Experiment};
use crate::io::console::{hundredths, short};
use crate::io::signals::{self, Interrupted};
use crate::model::catalogue::{AUTO, AUTO_FOR_TEXT};
use crate::problem::ProblemSpec;
use crate::quality::{Quality, Score};
use crate::sink::Row;
use crate::spec::Spec;

/// A held-out loss this many times its lowest shows overfitting even where the score hasn't fallen.
/// The score alone is too noisy to tell.
const SOARED_LOSS: f64 = 1.5;

#[derive(Default)]
pub(super) struct Results {
    pub train_loss: Option<f64>,
    /// Those of the exported weights.
    pub scores: Row,
    /// Under `keep: best`, when those were reached.
    pub kept: Option<Checked>,
    /// By split. The last is the one to quote.
    pub qualities: Vec<(&'static str, Quality)>,
    pub warnings: Vec<String>,
}

impl Results {
    /// With the point to export, whose buffers the task is left with. It comes after the last
    /// checkpoint, so nothing here reaches a resume, and a signal only changes the `ending`.
    pub fn conclude(
        mut monitor: Monitor,
        ending: &mut Ending,
        last: &Row,
    ) -> Result<(Tensor, Self)> {
        let train_loss = monitor.final_loss(last)?;
        let mut results = Self { train_loss, scores: last.clone(), ..Self::default() };
        if let Err(Interrupted(signal)) = signals::catch(monitor.refresh_statistics())? {
            *ending = Ending::Interrupted(signal);
        }
        monitor.record(last);
        let (history, outlier) = (&monitor.progress.history, monitor.experiment.outlier_advice());
        let Experiment { oracle, rule, spec, preprocessing, .. } = monitor.experiment;
        let best = history.load_weights(oracle.task(), rule.output());
        if best.is_some() {
            results.kept = history.best;
            results.train_loss = history.best.and_then(|best| best.train_loss);
        }
        let x = best.unwrap_or_else(|| rule.output().shallow_clone());
        // A scheduler allows little time after its signal.
        if matches!(ending, Ending::Interrupted(_)) && results.kept.is_none() {
            return Ok((x, results));
        }
        let answers = match signals::catch(oracle.parallel.answers(&x))? {
            Ok(answers) => answers,
            Err(Interrupted(signal)) => {
                *ending = Ending::Interrupted(signal);
                results.scores = results.kept.map_or(results.scores, Checked::as_validation_row);
                return Ok((x, results));
            }
        };
        results.scores = Row::default();
        for (split, metrics, answers) in answers {
            metrics
                .scores()
                .for_each(|(key, score)| results.scores.add(format!("{split}/{key}"), score));
            let quality = preprocessing.as_ref().map(|target| Quality::of(&answers, target));
            results.qualities.extend(quality.map(|quality| (split, quality)));
        }
        if !matches!(ending, Ending::Interrupted(_)) {
            let overfitting = results.overfitting(history, spec);
            let is_auto = |model: &Json| model["name"] == AUTO || model == AUTO_FOR_TEXT;
            let advice = match () {
                () if overfitting.is_some() => "",
                () if spec.problem.as_ref().is_some_and(ProblemSpec::lacks_intercept) => {
                    ". It has no constant term, which `problem.intercept: true` adds"
                }
                () if matches!(*ending, Ending::OUT_OF_PATIENCE | Ending::Converged(_)) => {
                    ". The inputs may say little of the target, or need another model"
                }
                () if spec.model.as_ref().is_some_and(|model| !is_auto(&model.0)) => {
                    ". Raise the limit in `stop`, or try `model: auto`"
                }
                () => ". Raise the limit in `stop`",
            };
            let advice = outlier.as_deref().unwrap_or(advice);
            let quoted = results.qualities.last();
            results.warnings.extend(quoted.and_then(|(_, last)| last.baseline_warning(advice)));
            results.warnings.extend(overfitting);
        }
        Ok((x, results))
    }

    /// If the last weights are exported, and did better on held-out data before they fitted the
    /// training data better.
    fn overfitting(&self, history: &History, spec: &Spec) -> Option<String> {
        let (split, quality) = self.qualities.first().filter(|_| !spec.keeps_best())?;
        let last = Checked::of(&self.scores, self.train_loss)?;
        let (best, lowest) = (history.best?, history.lowest_loss?);
        let peak = best.accuracy.map(Score::Accuracy).or(best.rmse.map(Score::Rmse))?;
        let has_fallen = peak.lead_over(quality.score) > quality.standard_error / 2.0;
        let rise = if has_fallen { RISEN_LOSS } else { SOARED_LOSS };
        let epoch = |checked: Checked| hundredths(checked.epoch);
        let (name, now) = (quality.score.name(), quality.score);
        let evidence = match has_fallen {
            true => format!("{name} was {peak} at epoch {}, and is {now} now", epoch(best)),
            false => {
                let [then, now] = [lowest.loss, last.loss].map(short);
                format!("loss was {then} at epoch {}, and is {now} now", epoch(lowest))
            }
        };
        let also = if *split == "test" { ", with data.validation such as 0.1" } else { "" };
        (last.loss > rise * lowest.loss && last.train_loss? < lowest.train_loss?).then(|| {
            format!(
                "the model has overfitted: its {split} {evidence}. Set `keep: best`{also}, and \
                 stop.patience to end the run there"
            )
        })
    }
}

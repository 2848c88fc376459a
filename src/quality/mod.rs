//! How good a model's answers are: its score beside the trivial one, and the scores that show what
//! a single number hides. They are defined as in scikit-learn.

mod classes;

use serde_json::Value as Json;

pub(crate) use self::classes::ByClass;
use crate::data::{Preprocessing, Target};
use crate::io::console::{percent, short, short_like};
use crate::io::message::quote;
use crate::task::Answers;

pub(crate) struct Quality {
    pub score: Score,
    /// Of the score, from the chance of which samples were held out.
    pub standard_error: f64,
    samples: usize,
    /// The trivial answer as it is shown, and its score.
    pub baseline: Option<(String, Score)>,
    /// Balanced accuracy and AUC, or R² and MAE, where they are defined.
    pub others: Vec<(&'static str, f64)>,
    pub by_class: Option<ByClass>,
}

#[derive(Clone, Copy)]
pub(crate) enum Score {
    Accuracy(f64),
    Rmse(f64),
}

impl Score {
    pub fn name(self) -> &'static str {
        if matches!(self, Self::Accuracy(_)) { "accuracy" } else { "rmse" }
    }

    fn value(self) -> f64 {
        let (Self::Accuracy(value) | Self::Rmse(value)) = self;
        value
    }

    /// How much better it is than `other`.
    pub fn lead_over(self, other: Self) -> f64 {
        let rise = self.value() - other.value();
        if matches!(self, Self::Accuracy(_)) { rise } else { -rise }
    }

    /// A `value` in its unit.
    fn show(self, value: f64) -> String {
        match self {
            Self::Accuracy(_) => percent(value),
            Self::Rmse(rmse) => short_like(value, rmse),
        }
    }
}

impl std::fmt::Display for Score {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&self.show(self.value()))
    }
}

/// A score's key in JSON. Samples that are no split of the run's have an empty one.
pub(crate) fn key_for(split: &str, score: &str) -> String {
    if split.is_empty() { score.into() } else { format!("{split}_{score}") }
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    values.sum::<f64>() / count
}

impl Quality {
    pub fn of(answers: &Answers, Preprocessing { target, baseline, .. }: &Preprocessing) -> Self {
        match *target {
            Target::Regression { mean, deviation } => {
                Self::of_values(answers, [mean, deviation], *baseline)
            }
            Target::Classification { ref classes } => {
                let by_class = ByClass::of(answers, classes);
                let auc = classes::auc(answers).map(|auc| ("auc", auc));
                let balanced = [("balanced_accuracy", by_class.balanced_accuracy())];
                Self {
                    others: balanced.into_iter().chain(auc).collect(),
                    by_class: Some(by_class),
                    ..Self::of_classes(answers, *baseline, |class| quote(&classes[class]))
                }
            }
            Target::NextByte => Self::of_classes(answers, *baseline, |byte| {
                format!("`{}`", (byte as u8).escape_ascii())
            }),
        }
    }

    fn of_classes(
        answers: &Answers,
        baseline: Option<f64>,
        name: impl Fn(usize) -> String,
    ) -> Self {
        let Answers { truths, predictions, .. } = answers;
        let accuracy = mean(truths.iter().zip(predictions).map(|(a, b)| f64::from(a == b)));
        let share_of = |class| mean(truths.iter().map(|&truth| f64::from(truth == class)));
        Self {
            score: Score::Accuracy(accuracy),
            standard_error: (accuracy * (1.0 - accuracy) / truths.len() as f64).sqrt(),
            samples: truths.len(),
            baseline: baseline
                .map(|class| (name(class as usize), Score::Accuracy(share_of(class)))),
            others: Vec::new(),
            by_class: None,
        }
    }

    /// The answers are standardised, by this `shift` and `unit`, and the `baseline` is not.
    fn of_values(answers: &Answers, [shift, unit]: [f64; 2], baseline: Option<f64>) -> Self {
        let Answers { truths, predictions, .. } = answers;
        let errors = || truths.iter().zip(predictions).map(|(a, b)| unit * (a - b));
        let squared_about = |value: f64| mean(truths.iter().map(|t| (unit * (t - value)).powi(2)));
        let mse = mean(errors().map(|error| error * error));
        // By the delta method, from the standard error of the mean square.
        let spread = mean(errors().map(|error| (error * error / mse - 1.0).powi(2)));
        let relative = if mse > 0.0 { (spread / truths.len() as f64).sqrt() / 2.0 } else { 0.0 };
        let varies = truths.iter().any(|&truth| truth != truths[0]);
        let r2 = varies.then(|| ("r2", 1.0 - mse / squared_about(mean(truths.iter().copied()))));
        let of_baseline = |value: f64| {
            let rmse = squared_about((value - shift) / unit).sqrt();
            (format!("the mean ({})", short(value)), Score::Rmse(rmse))
        };
        Self {
            score: Score::Rmse(mse.sqrt()),
            standard_error: relative * mse.sqrt(),
            samples: truths.len(),
            baseline: baseline.map(of_baseline),
            others: r2.into_iter().chain([("mae", mean(errors().map(f64::abs)))]).collect(),
            by_class: None,
        }
    }

    /// What it adds to the plain scores, by their keys in JSON.
    pub fn fields(&self, split: &str) -> impl Iterator<Item = (String, Json)> {
        let name = self.score.name();
        let error = [(format!("{name}_standard_error"), self.standard_error)];
        let baseline =
            self.baseline.as_ref().map(|(_, score)| (format!("baseline_{name}"), score.value()));
        let others = self.others.iter().map(|&(name, value)| (name.into(), value));
        let all = error.into_iter().chain(baseline).chain(others);
        all.map(move |(key, value)| (key_for(split, &key), value.into()))
    }

    /// The score, its error and the baseline in one line.
    pub fn comparison(&self, split: &str) -> String {
        let Self { score, samples, .. } = self;
        // An error of 0 would claim certainty from samples that merely agree.
        let error = match (score, self.standard_error) {
            (Score::Accuracy(1.0), _) => {
                let least = percent(0.05_f64.powf(1.0 / *samples as f64));
                format!(" (over {least} with 95% confidence)")
            }
            (_, 0.0) => String::new(),
            (_, error) => format!(" ± {} (standard error)", score.show(error)),
        };
        let noun = format!("{split} sample{}", if *samples == 1 { "" } else { "s" });
        let own = format!("{score}{error} on {samples} {}", noun.trim_start());
        match &self.baseline {
            Some((answer, trivial)) => {
                format!("{own}, where always answering {answer} gets {trivial}")
            }
            None => own,
        }
    }

    /// If the model is no clear gain over the trivial answer.
    pub fn baseline_warning(&self, advice: &str) -> Option<String> {
        let (answer, trivial) = self.baseline.as_ref()?;
        let lead = self.score.lead_over(*trivial);
        let verdict = match () {
            () if lead <= 0.0 => "doesn't beat the baseline",
            () if lead < self.standard_error => {
                "beats the baseline by less than its standard error"
            }
            () => return None,
        };
        let auc = self.others.iter().find(|&&(name, auc)| name == "auc" && auc >= 0.7);
        let ranks = auc.map(|(_, auc)| {
            format!(". Its probabilities still rank the samples, with an AUC of {auc:.2}")
        });
        Some(format!(
            "the model {verdict}: its {} is {}, and always answering {answer} gets {trivial}{}",
            self.score.name(),
            self.score,
            ranks.as_deref().unwrap_or(advice)
        ))
    }
}

//! A few lines on what was read from a user's files, in which a misreading shows at once.

use std::path::Path;

use super::calendar::bounds;
use super::labels::{Goal, distinct};
use super::spelling::class_name;
use crate::data::{Labels, Samples, Splits};
use crate::io::console::short;
use crate::io::message::{quote, some_of};

/// What a reader has to say of its files.
#[derive(Clone)]
pub(crate) struct Overview {
    pub source: String,
    /// Where the labels are from.
    pub target: String,
    pub details: Vec<String>,
}

pub(super) fn counts<T: Samples>(
    Splits { train, validation, test }: &Splits<T>,
    noun: &str,
) -> String {
    let parts =
        [(Some(train), "train"), (validation.as_ref(), "validate"), (test.as_ref(), "test")];
    let parts = parts.into_iter().filter_map(|(part, verb)| Some((part?.count(), verb)));
    let each = Vec::from_iter(parts.clone().map(|(count, verb)| format!("{count} to {verb}")));
    format!("{} {noun} ({})", parts.map(|(count, _)| count).sum::<usize>(), each.join(", "))
}

fn classes(labels: &[f64], classes: Vec<(f64, String)>) -> String {
    let mut counts = vec![0; classes.len()];
    labels
        .iter()
        .for_each(|label| counts[classes.partition_point(|(class, _)| class < label)] += 1);
    let each = Vec::from_iter(
        classes.iter().zip(counts).map(|((_, name), count)| format!("{} ({count})", quote(name))),
    );
    format!("{} classes, with their training samples: {}", each.len(), some_of(&each, 12))
}

impl Overview {
    /// `training` and `all` are the labels, before they are encoded. Ratings have none.
    pub(super) fn text(
        &self,
        samples: &str,
        labels: &Labels,
        training: &[f64],
        all: impl Iterator<Item = f64>,
    ) -> String {
        let meaning = match labels {
            _ if training.is_empty() => None,
            Labels::Named(names) => {
                Some(classes(training, (0..).map(f64::from).zip(names.clone()).collect()))
            }
            Labels::Numbers { goal: Some(Goal::Classification), .. } => Some(classes(
                training,
                distinct(all).into_iter().map(|label| (label, class_name(label))).collect(),
            )),
            Labels::Numbers { .. } => {
                let (low, high) = bounds(training);
                let spell = |value: f64| {
                    if value.fract() == 0.0 && value.abs() < 1e9 {
                        class_name(value)
                    } else {
                        short(value)
                    }
                };
                Some(format!("values from {} to {}", spell(low), spell(high)))
            }
        };
        let lines = meaning
            .map(|meaning| format!("{}: {meaning}", self.target))
            .into_iter()
            .chain(self.details.clone());
        lines.fold(format!("read {}: {samples}", self.source), |text, line| {
            format!("{text}\n  {line}")
        })
    }

    /// For a format whose columns have no roles.
    pub fn of(path: &Path, format: &str) -> Self {
        Self {
            source: format!("{} as {format}", path.display()),
            target: "target".into(),
            details: Vec::new(),
        }
    }
}

//! Deciding what labels mean: classes, or values to regress on.

use std::cell::LazyCell;
use std::collections::{BTreeSet, HashMap};

use anyhow::{Context, Result, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub(crate) use super::located::Located;
use super::outlier::Outlier;
use super::spelling::{Respellings, by_value, class_name, warn_of_look_alikes};
use super::wild_targets;
use crate::data::{ReaderFeature, ReaderVersion};
use crate::io::console;
use crate::io::message::{quote, some_of};

/// With more distinct labels than this, they are unlikely to be classes.
const MAX_CLASSES: usize = 100_000;
/// So few whole numbers are taken for classes. More must be numbered in a row, and be common.
const FEW_CLASSES: usize = 20;
const SAMPLES_A_CLASS: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Goal {
    Classification,
    Regression,
}

#[derive(Clone)]
pub(crate) enum Labels {
    /// They index these classes.
    Named(Vec<String>),
    /// They are the numbers in `source`, and the spec may have said what for.
    Numbers {
        goal: Option<Goal>,
        source: String,
        /// Why they can't be classes: a test file has one that the training file lacks.
        not_classes: Option<String>,
        /// If they are values, one that would spoil the run.
        outlier: Option<Outlier>,
    },
}

impl Labels {
    /// The first of the `files` is the training one.
    pub fn numbers(
        goal: Option<Goal>,
        source: String,
        files: &[Located],
        version: ReaderVersion,
    ) -> Self {
        let mut held_out =
            files.iter().skip(1).filter(|_| version.has(ReaderFeature::ClassesFromTraining));
        let not_classes = held_out.find_map(|Located { labels, place }| {
            let known = distinct(files[0].labels.iter().copied());
            let is_known =
                |label: &f64| known.get(known.partition_point(|k| k < label)) == Some(label);
            let at = labels.iter().position(|label| !label.is_nan() && !is_known(label))?;
            let names = Vec::from_iter(known.into_iter().take(MAX_CLASSES).map(class_name));
            let complaint = no_such_class(&class_name(labels[at]), &names, &source);
            Some(format!(
                "{}: {complaint}. If they are values, set data.task to regression",
                place(at)
            ))
        });
        Self::Numbers { goal, source, not_classes, outlier: wild_targets::find(files) }
    }
}

/// In rising order, and without the NaN that stands for a missing label.
pub(crate) fn distinct(labels: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut labels = Vec::from_iter(labels.filter(|label| !label.is_nan()));
    labels.sort_unstable_by(f64::total_cmp);
    labels.dedup();
    labels
}

/// Classes with names, and what they are the classes of.
pub(crate) struct Classes {
    pub names: Vec<String>,
    pub source: String,
}

impl Classes {
    /// The training files' labels, in sorted order.
    pub fn of<T: AsRef<str>>(
        [training, test]: [&[T]; 2],
        source: String,
        version: ReaderVersion,
    ) -> Result<Self> {
        let labels = training
            .iter()
            .chain(test.iter().filter(|_| !version.has(ReaderFeature::ClassesFromTraining)));
        let names = BTreeSet::from_iter(labels.map(T::as_ref));
        check_class_count(names.len(), &source)?;
        let names = Vec::from_iter(names.into_iter().map(String::from));
        warn_of_look_alikes(&names, &source);
        Ok(Self { names, source })
    }

    /// Each label's class. Another spelling of one gets a note, and any other label is refused.
    pub fn indices<T: AsRef<str>>(
        &self,
        labels: &[T],
        place: impl Fn(usize) -> String,
    ) -> Result<Vec<f64>> {
        let mut known: HashMap<&str, usize> =
            self.names.iter().map(String::as_str).zip(0..).collect();
        let respellings = LazyCell::new(|| Respellings::of(&self.names));
        let (mut indices, mut respelled) = (Vec::new(), Vec::new());
        for (at, label) in labels.iter().map(T::as_ref).enumerate() {
            if !known.contains_key(label) {
                // A file with both `a` and `A`, or `1.1` and `1.10`, may well mean two things.
                let is_another = |class: &str| {
                    (label.chars().count() == 1 || by_value(label) == by_value(class))
                        && labels.iter().any(|other| other.as_ref() == class)
                };
                let index = respellings.find(label).filter(|&i| !is_another(&self.names[i]));
                let index = index.with_context(|| {
                    format!("{}: {}", place(at), no_such_class(label, &self.names, &self.source))
                })?;
                known.insert(label, index);
                respelled.push((
                    at,
                    format!("{} is taken for {}", quote(label), quote(&self.names[index])),
                ));
            }
            indices.push(known[label] as f64);
        }
        if let Some(&(first, _)) = respelled.first() {
            let pairs = Vec::from_iter(respelled.into_iter().map(|(_, pair)| pair));
            console::note(format!("note: {}: the label {}", place(first), some_of(&pairs, 3)));
        }
        Ok(indices)
    }
}

fn no_such_class(label: &str, classes: &[String], source: &str) -> String {
    let mut nearest_first = Vec::from_iter(classes);
    nearest_first.sort_by_cached_key(|class| strsim::levenshtein(&quote(class), &quote(label)));
    let classes = Vec::from_iter(nearest_first.into_iter().map(|class| quote(class)));
    format!(
        "the label {} is none of the classes of {source}, which are {}. Spell it as one of them, or \
         remove its samples",
        quote(label),
        some_of(&classes, 10)
    )
}

pub(super) fn check_class_count(count: usize, source: &str) -> Result<()> {
    ensure!(count > 1, "{source}: there is one class only, so nothing to learn. Check the labels");
    ensure!(
        count <= MAX_CLASSES,
        "{source}: {count} classes are over the limit of {MAX_CLASSES}. Check the labels"
    );
    Ok(())
}

/// What so many `samples` with these `distinct` labels are likeliest for, and whether that is sure.
pub(super) fn suggested(distinct: &[f64], samples: usize) -> (Goal, bool) {
    let count = distinct.len();
    if count == 0 || distinct.iter().any(|label| label.fract() != 0.0) {
        return (Goal::Regression, true);
    }
    let (first, last) = (distinct[0], distinct[count - 1]);
    let is_numbering = (first == 0.0 || first == 1.0) && last - first + 1.0 == count as f64;
    match count {
        ..=2 => (Goal::Classification, true),
        ..=FEW_CLASSES if is_numbering && samples > count => (Goal::Classification, true),
        ..=FEW_CLASSES if samples >= 2 * count => (Goal::Classification, false),
        _ if is_numbering && samples >= SAMPLES_A_CLASS * count => (Goal::Classification, false),
        _ => (Goal::Regression, false),
    }
}

pub(super) fn guess(distinct: &[f64], samples: usize, source: &str) -> Goal {
    let (goal, is_sure) = suggested(distinct, samples);
    let (reading, other) = match goal {
        Goal::Classification => ("classes", "regression"),
        Goal::Regression => ("values to regress on", "classification"),
    };
    if !is_sure {
        console::note(format!(
            "note: {source}: its {} distinct whole numbers are taken for {reading}. If that is \
             wrong, set data.task to {other}",
            distinct.len()
        ));
    }
    goal
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whole_numbers_are_classes_if_they_are_few_or_a_common_numbering() {
        let range = |from: i32, to: i32| Vec::from_iter((from..=to).map(f64::from));
        for (distinct, samples, goal) in [
            (vec![-1.0, 1.0], 2, Goal::Classification),
            (vec![0.0, 0.5], 100, Goal::Regression),
            (range(3, 9), 1000, Goal::Classification),
            (range(3, 9), 8, Goal::Regression),
            (range(0, 99), 50_000, Goal::Classification),
            (range(1, 100), 200, Goal::Regression),
            (range(18, 80), 50_000, Goal::Regression),
        ] {
            assert_eq!(guess(&distinct, samples, ""), goal, "{distinct:?} in {samples}");
        }
    }
}

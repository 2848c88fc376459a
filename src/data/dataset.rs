//! A loaded data set, and deciding what its labels mean.

use anyhow::{Result, bail, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::splits::fingerprint;
use super::{Form, Images, Input, Scaling, Splits, Table, Target};
use crate::{console, text};

/// With more distinct labels than this, they are unlikely to be classes.
const MAX_CLASSES: usize = 100_000;
/// So few whole numbers are taken for classes. More must be numbered in a row, and be common.
const FEW_CLASSES: usize = 20;
const SAMPLES_A_CLASS: usize = 10;

#[derive(Clone)]
#[expect(clippy::large_enum_variant, reason = "a run makes one")]
pub(crate) enum Data {
    /// As stored: they are standardised batch by batch.
    Images {
        splits: Splits<Images>,
        augment: bool,
    },
    Table(Splits<Table>),
    /// A row for each user and a column for each item.
    Ratings(Table),
}

#[derive(Clone)]
pub(crate) struct Dataset {
    pub data: Data,
    pub input: Input,
    pub labels: Labels,
}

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
    Numbers { goal: Option<Goal>, source: String },
}

impl Labels {
    /// Numbers the distinct `texts` in sorted order, and gives each text's number.
    pub fn named<T: AsRef<str>>(texts: &[T], source: &str) -> Result<(Self, Vec<f64>)> {
        let mut names = Vec::from_iter(texts.iter().map(T::as_ref));
        names.sort_unstable();
        names.dedup();
        check_class_count(names.len(), source)?;
        warn_of_look_alikes(names.iter().copied(), source);
        let index = |text: &T| names.partition_point(|name| *name < text.as_ref()) as f64;
        let indices = texts.iter().map(index).collect();
        Ok((Self::Named(names.into_iter().map(String::from).collect()), indices))
    }
}

fn check_class_count(count: usize, source: &str) -> Result<()> {
    ensure!(count > 1, "{source}: there is one class only, so nothing to learn. Check the labels");
    ensure!(
        count <= MAX_CLASSES,
        "{source}: {count} classes are over the limit of {MAX_CLASSES}. Check the labels"
    );
    Ok(())
}

pub(super) fn warn_of_look_alikes<'a>(names: impl IntoIterator<Item = &'a str>, source: &str) {
    if let Some([one, other]) = text::look_alikes(names).map(|pair| pair.map(text::quote)) {
        console::alert(format!(
            "warning: {source}: {one} and {other} count as different. If they are one, spell them \
             alike"
        ));
    }
}

/// The name of the class that a number labels.
pub(crate) fn class_name(label: f64) -> String {
    // The sum turns −0 into 0.
    (label + 0.0).to_string()
}

impl Dataset {
    pub(super) fn of_tables(
        tables: Splits<Table>,
        scaling: Scaling,
        form: Form,
        labels: Labels,
    ) -> Result<Self> {
        let shape = vec![tables.train.width];
        let data = Data::Table(tables.try_map(|table| scaling.apply(table))?);
        Ok(Self { data, input: Input { shape, scaling, form }, labels })
    }

    pub(super) fn of_images(
        splits: Splits<Images>,
        (augment, scale): (bool, Option<f64>),
        form: Form,
        labels: Labels,
    ) -> Self {
        let scaling = splits.train.channel_scaling().times(scale);
        let input = Input { shape: splits.train.shape.into(), scaling, form };
        Self { data: Data::Images { splits, augment }, input, labels }
    }

    pub(super) fn of_ratings(table: Table) -> Self {
        let form = Form::Arrays { inputs: None, targets: None };
        let input = Input { shape: vec![table.width], scaling: Scaling::none(), form };
        let labels = Labels::Numbers { goal: None, source: table.path().display().to_string() };
        Self { data: Data::Ratings(table), input, labels }
    }

    /// A hash of the samples as loaded, whatever files they came from.
    pub fn fingerprint(&self) -> u64 {
        match &self.data {
            Data::Images { splits, .. } => splits.fingerprint(),
            Data::Table(splits) => splits.fingerprint(),
            Data::Ratings(table) => fingerprint(&[Some(table)]),
        }
    }

    /// Each split's labels, the training split's first.
    fn each_split(&mut self) -> Vec<&mut [f64]> {
        match &mut self.data {
            Data::Images { splits, .. } => splits.iter_mut().map(|s| &mut s.labels[..]).collect(),
            Data::Table(splits) => splits.iter_mut().map(|s| &mut s.labels[..]).collect(),
            Data::Ratings(table) => vec![&mut table.labels],
        }
    }

    fn distinct_labels(&mut self) -> Vec<f64> {
        let mut labels = self.each_split().concat();
        labels.sort_by(f64::total_cmp);
        labels.dedup();
        labels
    }

    /// The classes, in the order of their labels.
    pub fn classes(&mut self) -> Vec<String> {
        match &self.labels {
            Labels::Named(names) => names.clone(),
            Labels::Numbers { .. } => self.distinct_labels().into_iter().map(class_name).collect(),
        }
    }

    /// Turns the labels into what a network is trained toward: class indices, or standardised
    /// values, with which the same start and steps suit a target in any unit.
    pub fn encode_labels(&mut self) -> Result<Target> {
        let (goal, source) = match self.labels.clone() {
            _ if matches!(self.data, Data::Ratings(_)) => {
                bail!("a model needs images or rows of features, and not ratings")
            }
            Labels::Named(classes) => return Ok(Target::Classification { classes }),
            Labels::Numbers { goal, source } => (goal, source),
        };
        let (distinct, mut splits) = (self.distinct_labels(), self.each_split());
        let samples = splits.iter().map(|labels| labels.len()).sum();
        let goal = goal.unwrap_or_else(|| guess(&distinct, samples, &source));
        if goal == Goal::Classification {
            check_class_count(distinct.len(), &source)?;
            for label in splits.into_iter().flatten() {
                *label = distinct.partition_point(|class| class < label) as f64;
            }
            let classes = distinct.into_iter().map(class_name).collect();
            return Ok(Target::Classification { classes });
        }
        let count = splits[0].len() as f64;
        let mean = splits[0].iter().sum::<f64>() / count;
        let variance = splits[0].iter().map(|label| (label - mean).powi(2)).sum::<f64>() / count;
        ensure!(variance.is_finite(), "{source}: the targets are too large. Scale them down");
        ensure!(
            splits[0].iter().any(|&label| label != splits[0][0]) && variance > 0.0,
            "{source}: every training target is the same, so there is nothing to learn. Check them"
        );
        let deviation = variance.sqrt();
        splits
            .iter_mut()
            .flat_map(|labels| labels.iter_mut())
            .for_each(|label| *label = (*label - mean) / deviation);
        Ok(Target::Regression { mean, deviation })
    }
}

fn guess(distinct: &[f64], samples: usize, source: &str) -> Goal {
    let count = distinct.len();
    if distinct.iter().any(|label| label.fract() != 0.0) {
        return Goal::Regression;
    }
    let (first, last) = (distinct[0], distinct[count - 1]);
    let is_numbering = (first == 0.0 || first == 1.0) && last - first + 1.0 == count as f64;
    let (goal, reading, other) = match count {
        ..=2 => return Goal::Classification,
        ..=FEW_CLASSES if is_numbering && samples > count => return Goal::Classification,
        ..=FEW_CLASSES if samples >= 2 * count => (Goal::Classification, "classes", "regression"),
        _ if is_numbering && samples >= SAMPLES_A_CLASS * count => {
            (Goal::Classification, "classes", "regression")
        }
        _ => (Goal::Regression, "values to regress on", "classification"),
    };
    console::note(format!(
        "note: {source}: its {count} distinct whole numbers are taken for {reading}. If that is \
         wrong, set data.task to {other}"
    ));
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

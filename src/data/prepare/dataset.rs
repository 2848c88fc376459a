//! A loaded data set, and its targets.

use anyhow::{Result, anyhow, bail, ensure};

use super::labels::{Goal, check_class_count, distinct, guess};
use super::preprocessing::{Form, Input};
use super::spelling::class_name;
use crate::data::samples::splits::fingerprint;
use crate::data::{Images, Labels, Scaling, Splits, Table, Target};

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

impl Dataset {
    pub(crate) fn of_tables(
        tables: Splits<Table>,
        scaling: Scaling,
        form: Form,
        labels: Labels,
    ) -> Result<Self> {
        let shape = vec![tables.train.width];
        let data = Data::Table(tables.try_map(|table| scaling.apply(table))?);
        Ok(Self { data, input: Input { shape, scaling, form }, labels })
    }

    pub(crate) fn of_images(
        splits: Splits<Images>,
        (augment, scale): (bool, Option<f64>),
        form: Form,
        labels: Labels,
    ) -> Self {
        let scaling = Scaling::fit_channels(&splits.train).times(scale);
        let input = Input { shape: splits.train.shape.into(), scaling, form };
        Self { data: Data::Images { splits, augment }, input, labels }
    }

    pub(crate) fn of_ratings(table: Table) -> Self {
        let form = Form::Arrays { inputs: None, targets: None };
        let input = Input { shape: vec![table.width], scaling: Scaling::none(), form };
        let labels = Labels::numbers(None, table.path().display().to_string(), &[], None);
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
        distinct(self.each_split().into_iter().flatten().map(|label| *label))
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
        let (goal, source, not_classes) = match self.labels.clone() {
            _ if matches!(self.data, Data::Ratings(_)) => {
                bail!("a model needs images or rows of features, and not ratings")
            }
            Labels::Named(classes) => return Ok(Target::Classification { classes }),
            Labels::Numbers { goal, source, not_classes } => (goal, source, not_classes),
        };
        let (distinct, splits) = (self.distinct_labels(), self.each_split());
        let samples = splits.iter().map(|labels| labels.len()).sum();
        let goal = goal.unwrap_or_else(|| guess(&distinct, samples, &source));
        if goal == Goal::Classification {
            not_classes.map_or(Ok(()), |reason| Err(anyhow!(reason)))?;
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
        splits.into_iter().flatten().for_each(|label| *label = (*label - mean) / deviation);
        Ok(Target::Regression { mean, deviation })
    }
}

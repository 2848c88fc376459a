//! A loaded data set, and its targets.

use anyhow::{Result, bail, ensure};
use tch::Kind;

use super::labels::{Goal, check_class_count, distinct, guess};
use super::outlier::Outlier;
use super::overview::{Overview, counts};
use super::pixels::PixelOrder;
use super::preprocessing::{Form, Input};
use super::spelling::class_name;
use super::wild_features;
use crate::data::samples::splits::fingerprint;
use crate::data::{BYTE_VALUES, Images, Labels, Samples, Scaling, Splits, Table, Target, Text};
use crate::io::console::short;

#[derive(Clone)]
#[expect(clippy::large_enum_variant, reason = "a run makes one")]
pub(crate) enum Data {
    /// As stored: they are standardised batch by batch.
    Images {
        splits: Splits<Images>,
        augment: bool,
    },
    Table(Splits<Table>),
    Text {
        splits: Splits<Text>,
        augment: bool,
    },
    /// A row for each user and a column for each item.
    Ratings(Table),
}

#[derive(Clone)]
pub(crate) struct Dataset {
    pub data: Data,
    pub input: Input,
    pub labels: Labels,
    /// For a user's own files.
    pub overview: Option<Overview>,
    /// The wildest cell, if any is wild.
    pub outlier: Option<Outlier>,
}

#[derive(Clone, Copy)]
pub(crate) struct ImageSettings {
    pub augment: bool,
    pub standardize: bool,
    pub scale: Option<f64>,
}

impl Dataset {
    fn new(data: Data, input: Input, labels: Labels) -> Self {
        Self { data, input, labels, overview: None, outlier: None }
    }

    /// With the spec's `shape` the rows are images. Otherwise they get the scaling that `fit` gives.
    pub(crate) fn of_rows(
        tables: Splits<Table>,
        (shape, settings): (Option<&[usize]>, ImageSettings),
        fit: impl FnOnce(&Table) -> Result<Scaling>,
        form: Form,
        labels: Labels,
    ) -> Result<Self> {
        if let Some(order) = shape.map(PixelOrder::of).transpose()? {
            let mut dataset = Self::of_images(
                tables.try_map(|table| order.images(&table))?,
                settings,
                form,
                labels,
            );
            dataset.input.channels_last = order.has_channels_last;
            return Ok(dataset);
        }
        ensure!(
            !settings.augment,
            "{}: it holds rows, and only images can be augmented. Remove data.augment, or set \
             data.shape",
            tables.train.path().display()
        );
        let shape = vec![tables.train.width];
        Self::scaled(tables, shape, |train| Ok(fit(train)?.times(settings.scale)), form, labels)
    }

    fn scaled(
        tables: Splits<Table>,
        shape: Vec<usize>,
        fit: impl FnOnce(&Table) -> Result<Scaling>,
        form: Form,
        labels: Labels,
    ) -> Result<Self> {
        let outlier = wild_features::find(&tables, &form);
        let scaling = fit(&tables.train).inspect_err(|_| outlier.iter().for_each(Outlier::warn))?;
        let data = Data::Table(tables.try_map(|table| scaling.apply(table))?);
        Ok(Self { outlier, ..Self::new(data, Input::new(shape, scaling, form), labels) })
    }

    /// Each row is a sequence of this `shape`. A feature has one scaling for all its steps.
    pub(crate) fn of_sequences(
        tables: Splits<Table>,
        (shape @ [_, features], standardize): ([usize; 2], bool),
        form: Form,
        labels: Labels,
    ) -> Result<Self> {
        let fit = |train: &Table| Scaling::fit_repeating(train, features, |_| standardize);
        Self::scaled(tables, shape.into(), fit, form, labels)
    }

    pub(crate) fn of_images(
        splits: Splits<Images>,
        ImageSettings { augment, standardize, scale }: ImageSettings,
        form: Form,
        labels: Labels,
    ) -> Self {
        let shape = splits.train.shape;
        let scaling = match standardize {
            true => Scaling::fit_channels(&splits.train),
            false => Scaling { mean: vec![0.0; shape[0]], factor: vec![1.0; shape[0]] },
        };
        let input = Input::new(shape.into(), scaling.times(scale), form);
        Self::new(Data::Images { splits, augment }, input, labels)
    }

    /// With the spec's `mean` and `std`, if it gives them, in place of the images' own.
    pub(crate) fn normalized(
        mut self,
        mean: Option<&[f64]>,
        std: Option<&[f64]>,
        scale: Option<f64>,
    ) -> Result<Self> {
        let (mean, std, images) = match (mean, std, &self.data) {
            (None, None, _) => return Ok(self),
            (Some(mean), Some(std), Data::Images { splits, .. }) => (mean, std, &splits.train),
            (Some(_), Some(_), _) => bail!("data.mean and data.std are for images. Remove them"),
            _ => bail!("data.mean and data.std go together. Add the other"),
        };
        self.input.scaling =
            Scaling::given_for(images, mean, std, self.white(images))?.times(scale);
        Ok(self)
    }

    fn white(&self, images: &Images) -> f64 {
        match self.input.form {
            Form::Images { white, .. } => white.into(),
            _ if images.kind == Kind::Uint8 => 255.0,
            _ => 1.0,
        }
    }

    /// With a pretrained model's `mean` and `std`, which are for pixels from 0 to 1.
    pub fn normalize_for_model(&mut self, mean: &[f64], std: &[f64]) -> Result<()> {
        let Data::Images { splits: Splits { train, .. }, .. } = &self.data else { return Ok(()) };
        let (white, channels) = (self.white(train), train.shape[0].min(mean.len()));
        // An array doesn't say what its white is.
        if !matches!(self.input.form, Form::Images { .. }) {
            let values = (0..train.count()).flat_map(|row| train.values(row));
            let [low, high] = values
                .fold([f64::INFINITY, f64::NEG_INFINITY], |[low, high], value| {
                    [low.min(value), high.max(value)]
                });
            ensure!(
                low > -0.05 * white && (0.2 * white..1.05 * white).contains(&high),
                "a pretrained model needs pixels from 0 to {white}, and these are from {} to {}. \
                 Scale them so, or give data.mean and data.std",
                short(low),
                short(high)
            );
        }
        self.input.scaling = Scaling {
            mean: mean[..channels].iter().map(|mean| mean * white).collect(),
            factor: std[..channels].iter().map(|std| (std * white).recip()).collect(),
        };
        Ok(())
    }

    pub(crate) fn of_text(splits: Splits<Text>, augment: bool) -> Self {
        let input = Input::new(vec![splits.train.context], Scaling::none(), Form::Text);
        let input = Input { tokens: Some(BYTE_VALUES), ..input };
        Self::new(Data::Text { splits, augment }, input, Labels::Named(Vec::new()))
    }

    pub(crate) fn of_ratings(table: Table) -> Self {
        let form = Form::Arrays { inputs: None, targets: None, array_shape: None };
        let input = Input::new(vec![table.width], Scaling::none(), form);
        let labels =
            Labels::numbers(None, table.path().display().to_string(), &[], Default::default());
        Self::new(Data::Ratings(table), input, labels)
    }

    /// The wild values in a user's files, once the goal is settled: a cell, and a target.
    pub fn outliers(&self) -> [Option<&Outlier>; 2] {
        let target = match &self.labels {
            Labels::Numbers { goal: Some(Goal::Regression), outlier, .. } => outlier.as_ref(),
            _ => None,
        };
        [self.outlier.as_ref(), target].map(|one| one.filter(|_| self.overview.is_some()))
    }

    /// What was read from a user's files. It is for before the labels are encoded.
    pub fn describe(&self) -> Option<String> {
        let sides = |shape: &[usize]| Vec::from_iter(shape.iter().map(usize::to_string)).join("×");
        let (samples, training) = match &self.data {
            Data::Images { splits, .. } => {
                let noun = match self.input.file_shape.as_deref() {
                    Some(shape @ [_, _]) if splits.train.kind != Kind::Uint8 => {
                        format!("arrays of {}", sides(shape))
                    }
                    _ => format!("images of {}", sides(&splits.train.shape)),
                };
                (counts(splits, &noun), &splits.train.labels[..])
            }
            Data::Table(splits) => {
                let noun = match self.input.shape[..] {
                    [steps, features] => {
                        format!("sequences of {steps} steps of {features} features")
                    }
                    _ => format!("rows of {} features", splits.train.width),
                };
                (counts(splits, &noun), &splits.train.labels[..])
            }
            Data::Text { splits, .. } => {
                (counts(splits, &format!("samples of {} bytes", splits.train.context)), &[][..])
            }
            Data::Ratings(table) => (
                format!("{} by {} users of {} items", table.entries(), table.count(), table.width),
                &[][..],
            ),
        };
        Some(self.overview.as_ref()?.text(&samples, &self.labels, training, self.all_labels()))
    }

    pub fn training_and_validation_samples(&self) -> [usize; 2] {
        fn of<T: Samples>(splits: &Splits<T>) -> [usize; 2] {
            [splits.train.count(), splits.validation.as_ref().map_or(0, T::count)]
        }
        match &self.data {
            Data::Images { splits, .. } => of(splits),
            Data::Table(splits) => of(splits),
            Data::Text { splits, .. } => of(splits),
            Data::Ratings(table) => [table.count(), 0],
        }
    }

    /// A hash of the samples as loaded, whatever files they came from.
    pub fn fingerprint(&self) -> u64 {
        match &self.data {
            Data::Images { splits, .. } => splits.fingerprint(),
            Data::Table(splits) => splits.fingerprint(),
            Data::Text { splits, .. } => splits.fingerprint(),
            Data::Ratings(table) => fingerprint(&[Some(table)]),
        }
    }

    /// Each split's labels, the training split's first.
    fn label_splits_mut(&mut self) -> Vec<&mut [f64]> {
        match &mut self.data {
            Data::Images { splits, .. } => splits.iter_mut().map(|s| &mut s.labels[..]).collect(),
            Data::Table(splits) => splits.iter_mut().map(|s| &mut s.labels[..]).collect(),
            Data::Text { .. } => Vec::new(),
            Data::Ratings(table) => vec![&mut table.labels],
        }
    }

    fn label_splits(&self) -> Vec<&[f64]> {
        match &self.data {
            Data::Images { splits, .. } => splits.iter().map(|split| &split.labels[..]).collect(),
            Data::Table(splits) => splits.iter().map(|split| &split.labels[..]).collect(),
            Data::Text { .. } => Vec::new(),
            Data::Ratings(table) => vec![&table.labels],
        }
    }

    fn all_labels(&self) -> impl Iterator<Item = f64> {
        self.label_splits().into_iter().flatten().copied()
    }

    /// Once the goal is settled.
    pub fn is_regression(&self) -> bool {
        matches!(self.labels, Labels::Numbers { goal: Some(Goal::Regression), .. })
    }

    /// The classes, in the order of their labels.
    pub fn classes(&self) -> Vec<String> {
        match &self.labels {
            Labels::Named(names) => names.clone(),
            Labels::Numbers { .. } => {
                distinct(self.all_labels()).into_iter().map(class_name).collect()
            }
        }
    }

    /// As [`Preprocessing`](super::preprocessing::Preprocessing) has it, once the goal is settled
    /// and before the labels are encoded.
    pub fn baseline(&self) -> f64 {
        fn commonest(classes: usize, labels: impl Iterator<Item = usize>) -> f64 {
            let mut counts = vec![0usize; classes];
            labels.for_each(|label| counts[label] += 1);
            (0..classes).rev().max_by_key(|&class| counts[class]).unwrap_or(0) as f64
        }
        if let Data::Text { splits, .. } = &self.data {
            return commonest(BYTE_VALUES, splits.train.bytes.iter().map(|&byte| byte.into()));
        }
        let training = self.label_splits()[0].iter();
        match &self.labels {
            Labels::Named(names) => commonest(names.len(), training.map(|&label| label as usize)),
            Labels::Numbers { goal: Some(Goal::Classification), .. } => {
                let classes = distinct(self.all_labels());
                let index = |label| classes.partition_point(|class| class < label);
                commonest(classes.len(), training.map(index))
            }
            Labels::Numbers { .. } => training.clone().sum::<f64>() / training.len() as f64,
        }
    }

    /// Settles what labels that are numbers mean: as a problem `needs` them, or else as the spec
    /// says, or else as they suggest.
    pub fn settle_goal(&mut self, needs: Option<Goal>) -> Result<()> {
        let Labels::Numbers { goal, source, not_classes, outlier } = self.labels.clone() else {
            return Ok(());
        };
        let suggested = || {
            // Stray test labels must not turn classes into values.
            let count =
                if not_classes.is_some() { self.label_splits()[0].len() } else { usize::MAX };
            let labels = Vec::from_iter(self.all_labels().take(count));
            guess(&distinct(labels.iter().copied()), labels.len(), &source)
        };
        let goal = needs.or(goal).unwrap_or_else(suggested);
        if let (Goal::Classification, Some(reason), None) = (goal, &not_classes, needs) {
            bail!("{reason}");
        }
        self.labels = Labels::Numbers { goal: Some(goal), source, not_classes, outlier };
        Ok(())
    }

    /// Turns the labels into what a network is trained toward: class indices, or standardised
    /// values, with which the same start and steps suit a target in any unit. Their goal is settled.
    pub fn encode_labels(&mut self) -> Result<Target> {
        let (goal, source) = match self.labels.clone() {
            _ if matches!(self.data, Data::Ratings(_)) => {
                bail!("a model needs images or rows of features, and not ratings")
            }
            _ if matches!(self.data, Data::Text { .. }) => return Ok(Target::NextByte),
            Labels::Named(classes) => return Ok(Target::Classification { classes }),
            Labels::Numbers { goal, source, .. } => (goal, source),
        };
        if goal == Some(Goal::Classification) {
            let distinct = distinct(self.all_labels());
            check_class_count(distinct.len(), &source)?;
            for label in self.label_splits_mut().into_iter().flatten() {
                *label = distinct.partition_point(|class| class < label) as f64;
            }
            let classes = distinct.into_iter().map(class_name).collect();
            return Ok(Target::Classification { classes });
        }
        let splits = self.label_splits_mut();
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

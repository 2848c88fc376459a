//! A data set in NumPy arrays: rows, images or sequences, and their targets.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use tch::{Kind, Tensor};

use super::Augment;
use super::arrays::{
    ChannelAxis, INPUT_NAMES, Targets, images_of, inputs_of, named_for, read_role, table_of,
    targets_of,
};
use crate::data::formats::npy::{Archive, Values};
use crate::data::prepare::dataset::ImageSettings;
use crate::data::prepare::ids::warn_of_row_numbers;
use crate::data::prepare::labels::{Goal, Located};
use crate::data::prepare::overview::Overview;
use crate::data::prepare::preprocessing::Form;
use crate::data::prepare::selection::{Selection, with_split_options};
use crate::data::{Classes, Dataset, Labels, ReaderFeature, Scaling, Table};
use crate::io::message::{quote, some_of};
use crate::yaml::path::SpecPath;

with_split_options! {
    pub(crate) struct NpzOptions {
        /// The file, from numpy.savez or savez_compressed
        path: SpecPath,
        /// The array of samples; if unset, x, x_train or the like
        #[serde(default)]
        inputs: Option<String>,
        /// The array of labels or values; if unset, y, y_train or the like
        #[serde(default)]
        targets: Option<String>,
        /// classification or regression; if unset, as the targets suggest
        #[serde(default)]
        task: Option<Goal>,
        /// Where images have their channels, first or last; if unset, as the shape shows
        #[serde(default)]
        channels: Option<ChannelAxis>,
        /// For rows of pixels, an image's [height, width], with any channels first or last
        #[serde(default, deserialize_with = "crate::yaml::number::small_count")]
        shape: Option<Vec<usize>>,
        /// The samples are [steps, features], and each feature is standardised by itself
        #[serde(default, skip_serializing_if = "Option::is_none")]
        sequences: Option<bool>,
        /// Give each column, or each channel of images, mean 0 and deviation 1
        #[serde(default = "crate::yaml::yes")]
        standardize: bool,
        /// Pad by 4, crop at random, and flip half of the training images; or light, or auto
        #[serde(default)]
        pub(super) augment: Augment,
        /// Each channel's mean in place of the data's own, as in torchvision's Normalize
        #[serde(default, deserialize_with = "crate::yaml::number::finite", skip_serializing_if = "Option::is_none")]
        mean: Option<Vec<f64>>,
        /// The deviations that go with `mean`
        #[serde(default, deserialize_with = "crate::yaml::number::positive", skip_serializing_if = "Option::is_none")]
        std: Option<Vec<f64>>,
        /// A test file
        #[serde(default)]
        test_path: Option<SpecPath>,
    }
}

/// The arrays of one split.
struct Part {
    /// `[samples, features]` or `[samples, channels, height, width]`.
    inputs: Tensor,
    /// One sample's, as the file has it.
    file_shape: Vec<usize>,
    targets: Targets,
    names: [String; 2],
}

impl NpzOptions {
    fn read_part(&self, path: &Path, splits: &[&str], is_named: bool) -> Result<Part> {
        let mut archive = Archive::open(path)?;
        let [inputs, targets] =
            [&self.inputs, &self.targets].map(|name| name.as_deref().filter(|_| is_named));
        let inputs = read_role((&mut archive, path), ("inputs", inputs), splits)?;
        let targets = read_role((&mut archive, path), ("targets", targets), splits)?;
        let names = [&inputs, &targets].map(|array| array.name.clone());
        let sides =
            if let Values::Numbers(numbers) = &inputs.values { numbers.size() } else { vec![] };
        let file_shape = sides.into_iter().skip(1).map(|side| side as usize).collect();
        let (inputs, source) = inputs_of(inputs, |_| self.channels)?;
        let targets = targets_of(targets, (inputs.size()[0], &source))?;
        Ok(Part { inputs, file_shape, targets, names })
    }

    /// The training arrays, and any test arrays.
    fn read_parts(&self) -> Result<Vec<Part>> {
        let mut parts = vec![self.read_part(&self.path, &["train", ""], true)?];
        let has_test_arrays =
            named_for(&Archive::open(&self.path)?, &INPUT_NAMES, "test").is_some();
        let test_path = self.test_path.as_deref().or(has_test_arrays.then_some(&self.path));
        if let Some(path) = test_path {
            let is_apart = self.test_path.is_some();
            let splits: &[_] = if is_apart { &["test", ""] } else { &["test"] };
            parts.push(self.read_part(path, splits, is_apart)?);
            let [train, test] = [0, 1].map(|part| parts[part].inputs.size().split_off(1));
            ensure!(
                train == test,
                "{}: a test sample's shape is {test:?}, and a training sample's {train:?}. Make \
                 them alike",
                path.display()
            );
        }
        Ok(parts)
    }

    /// The training samples' labels, followed by the test samples'.
    fn labels(&self, parts: &[Part]) -> Result<(Labels, Vec<f64>)> {
        let source = self.path.display().to_string();
        let test_file = self.test_path.as_ref().unwrap_or(&self.path).display();
        let place = |index| format!("{test_file}, test sample at index {index}");
        match (&parts[0].targets, parts.get(1).map(|part| &part.targets)) {
            (Targets::Numbers(_), Some(Targets::Texts(_)))
            | (Targets::Texts(_), Some(Targets::Numbers(_))) => {
                bail!(
                    "{source}: one split's targets are text and the other's numbers. Make them \
                     alike"
                )
            }
            (Targets::Numbers(train), test) => {
                let test = if let Some(Targets::Numbers(test)) = test { &test[..] } else { &[] };
                let in_training = |index| format!("{}, index {index}", self.path.display());
                let files = [
                    Located { labels: train, place: Box::new(in_training) },
                    Located { labels: test, place: Box::new(place) },
                ];
                Ok((
                    Labels::numbers(self.task, source, &files, self.version()),
                    [train, test].concat(),
                ))
            }
            (Targets::Texts(train), test) => {
                ensure!(
                    self.task != Some(Goal::Regression),
                    "{source}: its targets are text. Give numbers, or remove data.task"
                );
                let test = if let Some(Targets::Texts(test)) = test { &test[..] } else { &[] };
                let classes = Classes::of([train, test], source, self.version())?;
                let indices = [classes.indices(train, place)?, classes.indices(test, place)?];
                Ok((Labels::Named(classes.names), indices.concat()))
            }
        }
    }

    fn overview(&self, parts: &[Part]) -> Result<Overview> {
        let mut overview = Overview::of(&self.path, "NumPy arrays");
        let [inputs, targets] = &parts[0].names;
        overview.target = format!("target {}", quote(targets));
        overview.details.push(format!("inputs: {}", quote(inputs)));
        if parts[0].file_shape.len() == 2
            && parts[0].inputs.kind() != Kind::Uint8
            && self.standardize
            && self.sequences.is_none()
        {
            let advice =
                "if these are (steps, features), data.sequences: true gives each feature its own";
            overview.details.push(format!("one mean and deviation for all entries; {advice}"));
        }
        let own_parts = &parts[..if self.test_path.is_some() { 1 } else { parts.len() }];
        let mut unused = Archive::open(&self.path)?.names;
        unused.retain(|name| own_parts.iter().all(|part| !part.names.contains(name)));
        let unused = Vec::from_iter(unused.iter().map(|name| quote(name)));
        overview
            .details
            .extend((!unused.is_empty()).then(|| format!("not used: {}", some_of(&unused, 10))));
        Ok(overview)
    }

    fn sequence_shape(&self, file_shape: &[usize]) -> Result<[usize; 2]> {
        let shown = self.path.display();
        ensure!(
            self.shape.is_none() && self.augment == Augment::Never,
            "{shown}: data.shape and data.augment are for images. Remove them, or data.sequences"
        );
        match *file_shape {
            [steps] => Ok([steps, 1]),
            [steps, features] => Ok([steps, features]),
            _ => bail!(
                "{shown}: a sample's shape is {file_shape:?}, and a sequence's is [steps, features]. \
                 Remove data.sequences"
            ),
        }
    }

    pub(crate) fn says_channels_last(&self) -> bool {
        self.channels == Some(ChannelAxis::Last)
    }

    /// For a run that didn't record it, the likeliest shape in the file of samples of this `shape`.
    pub(crate) fn likely_array_shape(&self, shape: &[usize]) -> Vec<usize> {
        match *shape {
            _ if self.shape.is_some() => vec![shape.iter().product()],
            [channels, height, width] if self.says_channels_last() => vec![height, width, channels],
            [1, height, width] if self.channels.is_none() => vec![height, width],
            _ => shape.into(),
        }
    }

    pub(crate) fn load(&self) -> Result<Dataset> {
        let parts = self.read_parts()?;
        let (labels, values) = self.labels(&parts)?;
        let (train, test) = (&parts[0].inputs, parts.get(1).map(|part| &part.inputs));
        let (train_labels, test_labels) = values.split_at(train.size()[0] as usize);
        let file_shape = parts[0].file_shape.clone();
        let form = Form::Arrays {
            inputs: self.inputs.clone(),
            targets: self.targets.clone(),
            array_shape: self
                .version()
                .has(ReaderFeature::RecordedLayout)
                .then(|| file_shape.clone()),
        };
        let file = || self.path.display().to_string();
        let settings = ImageSettings {
            augment: self.augment.is_from_the_start(),
            standardize: self.standardize,
            scale: None,
        };
        let sequence = (self.sequences == Some(true)).then(|| self.sequence_shape(&file_shape));
        let mut dataset = if train.dim() == 4 && sequence.is_none() {
            ensure!(
                self.shape.is_none(),
                "{}: its images have a shape already. Remove data.shape",
                file()
            );
            let test = test.map(|test| images_of(test, test_labels));
            let splits = self.split(images_of(train, train_labels), test).with_context(file)?;
            Dataset::of_images(splits, settings, form, labels)
        } else {
            let test_path = self.test_path.as_ref().unwrap_or(&self.path);
            let (train, test) = (
                table_of(train, train_labels, &self.path),
                test.map(|test| table_of(test, test_labels, test_path)),
            );
            if sequence.is_none() {
                warn_of_row_numbers(&train, 0);
            }
            let tables = self.split(train, test).with_context(file)?;
            let fit = |train: &Table| Scaling::fit(train, |_| self.standardize);
            match sequence.transpose()? {
                Some(shape) => {
                    Dataset::of_sequences(tables, (shape, self.standardize), form, labels)?
                }
                None => {
                    Dataset::of_rows(tables, (self.shape.as_deref(), settings), fit, form, labels)?
                }
            }
        };
        dataset.input.file_shape =
            (self.version().has(ReaderFeature::SavedArrayShape)).then_some(file_shape);
        let dataset = dataset.normalized(self.mean.as_deref(), self.std.as_deref(), None)?;
        Ok(Dataset { overview: Some(self.overview(&parts)?), ..dataset })
    }
}

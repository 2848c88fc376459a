//! A data set in NumPy arrays: rows, images or sequences, and their targets.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tch::{Kind, Tensor};

use crate::data::formats::npy::{Archive, Array, Values};
use crate::data::prepare::dataset::ImageSettings;
use crate::data::prepare::ids::warn_of_row_numbers;
use crate::data::prepare::labels::{Goal, Tested};
use crate::data::prepare::overview::Overview;
use crate::data::prepare::preprocessing::Form;
use crate::data::prepare::selection::{Selection, with_split_options};
use crate::data::prepare::spelling::class_name;
use crate::data::{Classes, Dataset, Images, Labels, Scaling, Table};
use crate::text::{quote, some_of};
use crate::vector::to_host;
use crate::yaml::names;
use crate::yaml::path::SpecPath;

const INPUT_NAMES: [&str; 6] = ["x", "inputs", "features", "images", "data", "arr_0"];
const TARGET_NAMES: [&str; 6] = ["y", "targets", "target", "labels", "label", "arr_1"];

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
        /// Pad by 4, crop at random, and flip half of the training images
        #[serde(default)]
        augment: bool,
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

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ChannelAxis {
    First,
    Last,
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

enum Targets {
    Numbers(Vec<f64>),
    Texts(Vec<String>),
}

/// Among `stems`, an array such as `x_train` or `train_x`. With no `split`, such as `x`.
fn named_for(archive: &Archive, stems: &[&str], split: &str) -> Option<String> {
    let find = |stem: &&str| {
        let forms = [format!("{stem}{split}"), format!("{split}{stem}")];
        archive.names.iter().find(|name| forms.iter().any(|form| names::same(name, form)))
    };
    stems.iter().find_map(find).cloned()
}

/// The array `chosen`, or one with a usual name for the first of `splits` that has one.
fn read_role(
    (archive, path): (&mut Archive, &Path),
    (key, chosen): (&str, Option<&str>),
    splits: &[&str],
) -> Result<Array> {
    let stems = if key == "inputs" { INPUT_NAMES } else { TARGET_NAMES };
    let is_alone = key == "inputs" && archive.names.len() == 1;
    // A file of test samples need not have the training file's names.
    let chosen =
        chosen.filter(|name| splits[0] != "test" || archive.names.iter().any(|n| n == name));
    let name = chosen
        .map(String::from)
        .or_else(|| splits.iter().find_map(|split| named_for(archive, &stems, split)));
    let name = name.or_else(|| is_alone.then(|| archive.names[0].clone())).with_context(|| {
        format!(
            "{} has no array of {key} with a usual name, such as `{}`. It has: {}. Save them as \
             numpy.savez(FILE, x=..., y=...), or name the array in data.{key}",
            path.display(),
            stems[0],
            archive.names.join(", ")
        )
    })?;
    archive.read(&name)
}

fn finite_numbers(Array { values, source, .. }: Array) -> Result<(Tensor, String)> {
    let Values::Numbers(numbers) = values else { bail!("{source}: it holds text. Give numbers") };
    ensure!(numbers.dim() > 0, "{source}: it is a single number. Give an entry for each sample");
    let are_finite = numbers.isfinite().reshape([numbers.size()[0], -1]).all_dim(1, false);
    let first_bad = are_finite.to_kind(Kind::Uint8).argmin(None, false).int64_value(&[]);
    ensure!(
        are_finite.int64_value(&[first_bad]) == 1,
        "{source}: the sample at index {first_bad} has a NaN or an infinity. Fill it in or drop it"
    );
    Ok((numbers, source))
}

/// `axis` says where the channels are, if the shape leaves that open.
fn inputs_of(
    array: Array,
    axis: impl FnOnce(&[i64]) -> Option<ChannelAxis>,
) -> Result<(Tensor, String)> {
    let (numbers, source) = finite_numbers(array)?;
    let shape = numbers.size();
    let inputs = match shape[..] {
        [_] | [_, _, _] => numbers.unsqueeze(1),
        [_, _] => numbers,
        [_, first, _, last] => match (axis(&shape), first <= 4, last <= 4) {
            (Some(ChannelAxis::First), ..) | (None, true, false) => numbers,
            (Some(ChannelAxis::Last), ..) | (None, false, true) => numbers.permute([0, 3, 1, 2]),
            _ => bail!(
                "{source}: its shape {shape:?} doesn't show where the channels are. Set \
                 data.channels to first or last"
            ),
        },
        _ => bail!(
            "{source}: its shape is {shape:?}. Give rows, or images with 3 or 4 axes. For a \
             TorchScript network, flatten each sample and set model.input_shape"
        ),
    };
    Ok((inputs, source))
}

fn targets_of(array: Array, (samples, inputs): (i64, &str)) -> Result<Targets> {
    let source = array.source.clone();
    let (count, targets) = if let Values::Texts(texts) = array.values {
        (texts.len(), Targets::Texts(texts))
    } else {
        let numbers = finite_numbers(array)?.0.to_kind(Kind::Double);
        let is_one_hot = || {
            numbers
                .equal(&numbers.argmax(1, false).one_hot(numbers.size()[1]).to_kind(Kind::Double))
        };
        let values = match numbers.size()[..] {
            [_] | [_, 1] => to_host(&numbers),
            [_, _] if is_one_hot() => to_host(&numbers.argmax(1, false)),
            ref shape => {
                bail!("{source}: its shape is {shape:?}. Give one target a sample, or one-hot rows")
            }
        };
        (values.len(), Targets::Numbers(values))
    };
    ensure!(
        count as i64 == samples,
        "{source}: it has {count} targets, but {inputs} has {samples} samples. Give one for each"
    );
    Ok(targets)
}

pub(crate) fn table_of(inputs: &Tensor, labels: &[f64], path: &Path) -> Table {
    let width = inputs.numel() / labels.len();
    let mut table = Table::empty(path).with_width(width);
    for (row, values) in to_host(inputs).chunks(width).enumerate() {
        let entries = values.iter().copied().enumerate().filter(|&(_, value)| value != 0.0);
        table.push(labels[row], entries, row + 1);
    }
    table
}

pub(crate) fn images_of(inputs: &Tensor, labels: &[f64]) -> Images {
    let kind = if inputs.kind() == Kind::Uint8 { Kind::Uint8 } else { Kind::Float };
    let [_, channels, height, width] = crate::cpu::dims(inputs);
    let mut pixels = vec![0; inputs.numel() * kind.elt_size_in_bytes()];
    inputs.to_kind(kind).contiguous().copy_data_u8(&mut pixels, inputs.numel());
    Images { shape: [channels, height, width], kind, pixels, labels: labels.into() }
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
                let tested = Tested { labels: test, place: Box::new(place) };
                let tested = (!self.version().is_first() && !test.is_empty()).then_some(tested);
                Ok((Labels::numbers(self.task, source, train, tested), [train, test].concat()))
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
            self.shape.is_none() && !self.augment,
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

    pub(crate) fn load(&self) -> Result<Dataset> {
        let parts = self.read_parts()?;
        let (labels, values) = self.labels(&parts)?;
        let (train, test) = (&parts[0].inputs, parts.get(1).map(|part| &part.inputs));
        let (train_labels, test_labels) = values.split_at(train.size()[0] as usize);
        let form = Form::Arrays { inputs: self.inputs.clone(), targets: self.targets.clone() };
        let file = || self.path.display().to_string();
        let settings =
            ImageSettings { augment: self.augment, standardize: self.standardize, scale: None };
        let file_shape = parts[0].file_shape.clone();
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
        dataset.input.file_shape = (!self.version().is_first()).then_some(file_shape);
        let dataset = dataset.normalized(self.mean.as_deref(), self.std.as_deref(), None)?;
        Ok(Dataset { overview: Some(self.overview(&parts)?), ..dataset })
    }
}

/// New samples of this `shape`, and their labels if the name of `targets` is given at all.
pub(crate) fn read_unseen(
    path: &Path,
    shape: &[usize],
    inputs: Option<&str>,
    targets: Option<Option<&str>>,
) -> Result<(Tensor, Vec<Option<String>>)> {
    const SPLITS: [&str; 3] = ["test", "", "train"];
    let shape = Vec::from_iter(shape.iter().map(|&side| side as i64));
    let mut archive = Archive::open(path)?;
    let array = read_role((&mut archive, path), ("inputs", inputs), &SPLITS)?;
    let axis = |found: &[i64]| {
        Some(if found[1..] == shape { ChannelAxis::First } else { ChannelAxis::Last })
    };
    let (inputs, source) = inputs_of(array, axis)?;
    let inputs = if shape.len() == 2 && inputs.dim() == 4 { inputs.squeeze_dim(1) } else { inputs };
    let found = inputs.size();
    let is_flat = found[1..] == [shape.iter().product::<i64>()];
    ensure!(
        found[1..] == shape || is_flat,
        "{source}: a sample's shape is {:?}, and the model takes {shape:?}",
        &found[1..]
    );
    let Some(targets) = targets else { return Ok((inputs, Vec::new())) };
    let array = read_role((&mut archive, path), ("targets", targets), &SPLITS)?;
    let labels = match targets_of(array, (found[0], &source))? {
        Targets::Numbers(values) => values.into_iter().map(class_name).map(Some).collect(),
        Targets::Texts(texts) => texts.into_iter().map(Some).collect(),
    };
    Ok((inputs, labels))
}

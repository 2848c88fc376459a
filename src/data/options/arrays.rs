//! Finding the inputs and the targets among NumPy arrays, and making samples of them.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tch::{Kind, Tensor};

use crate::data::formats::npy::{Archive, Array, Values};
use crate::data::prepare::spelling::class_name;
use crate::data::{Images, Table};
use crate::math::vector::to_host;
use crate::yaml::names;

pub(super) const INPUT_NAMES: [&str; 6] = ["x", "inputs", "features", "images", "data", "arr_0"];
const TARGET_NAMES: [&str; 6] = ["y", "targets", "target", "labels", "label", "arr_1"];

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ChannelAxis {
    First,
    Last,
}

pub(super) enum Targets {
    Numbers(Vec<f64>),
    Texts(Vec<String>),
}

/// Among `stems`, an array such as `x_train` or `train_x`. With no `split`, such as `x`.
pub(super) fn named_for(archive: &Archive, stems: &[&str], split: &str) -> Option<String> {
    let find = |stem: &&str| {
        let forms = [format!("{stem}{split}"), format!("{split}{stem}")];
        archive.names.iter().find(|name| forms.iter().any(|form| names::same(name, form)))
    };
    stems.iter().find_map(find).cloned()
}

/// The array `chosen`, or one with a usual name for the first of `splits` that has one.
pub(super) fn read_role(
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
pub(super) fn inputs_of(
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

pub(super) fn targets_of(array: Array, (samples, inputs): (i64, &str)) -> Result<Targets> {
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
    table.unit = "index";
    for (row, values) in to_host(inputs).chunks(width).enumerate() {
        let entries = values.iter().copied().enumerate().filter(|&(_, value)| value != 0.0);
        table.push(labels[row], entries, row);
    }
    table
}

pub(crate) fn images_of(inputs: &Tensor, labels: &[f64]) -> Images {
    let kind = if inputs.kind() == Kind::Uint8 { Kind::Uint8 } else { Kind::Float };
    let [_, channels, height, width] = crate::device::slices::dims(inputs);
    let mut pixels = vec![0; inputs.numel() * kind.elt_size_in_bytes()];
    inputs.to_kind(kind).contiguous().copy_data_u8(&mut pixels, inputs.numel());
    Images::new([channels, height, width], kind, pixels, labels.into())
}

/// Whether samples that were `saved` in one shape, and are taken in another, have their channels last.
/// Where the two are alike, only the spec `says` so.
pub(crate) fn has_channels_last<T: PartialEq>(saved: &[T], shape: &[T], says: bool) -> bool {
    saved.len() == 3 && (saved != shape || (says && shape.iter().all(|side| *side == shape[0])))
}

/// New samples of this `shape`, and their labels if the name of `targets` is given at all.
pub(crate) fn read_unseen(
    path: &Path,
    (shape, says_channels_last): (&[usize], bool),
    inputs: Option<&str>,
    targets: Option<Option<&str>>,
) -> Result<(Tensor, Vec<Option<String>>)> {
    const SPLITS: [&str; 3] = ["test", "", "train"];
    let shape = Vec::from_iter(shape.iter().map(|&side| side as i64));
    let mut archive = Archive::open(path)?;
    let array = read_role((&mut archive, path), ("inputs", inputs), &SPLITS)?;
    let axis = |found: &[i64]| {
        let is_last = has_channels_last(&found[1..], &shape, says_channels_last);
        Some(if is_last { ChannelAxis::Last } else { ChannelAxis::First })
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

//! Loading a file into a task's weights, by PyTorch's names.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tch::{Kind, Tensor};

use super::tensor_file::{TensorFile, encode_weights};
use crate::io::console;
use crate::io::message::{quote, some_of};
use crate::math::patterns::Patterns;
use crate::model::published::Names;
use crate::task::{Task, state_dict};

const SAVE: &str = "Write it with torch.save(net.state_dict(), FILE)";
const MAX_NAMED: usize = 8;
/// What wrappers in PyTorch put before every name.
const WRAPPERS: [&str; 3] = ["module.", "model.", "_orig_mod."];

/// What to do with weights that are missing, left over or of another shape.
#[derive(Clone, Copy)]
pub(crate) enum Misfits {
    /// With this advice.
    Refuse(&'static str),
    Note,
}

/// A file of weights as safetensors, if it is from `torch.save` too.
pub(super) fn as_safetensors(path: &Path, bytes: Vec<u8>) -> Result<Vec<u8>> {
    let read = TensorFile::decode(&bytes).err().and_then(|_| crate::data::state_dict::read(&bytes));
    let Some(read) = read else { return Ok(bytes) };
    let shown = path.display();
    let read = read.map_err(|error| anyhow!("{shown}: {error:#}. {SAVE}"))?;
    if let Some(key) = read.key {
        console::note(format!("note: the weights in {shown} are its entry {}", quote(&key)));
    }
    encode_weights(read.tensors)
}

/// The task's own first point, for weights to be loaded into.
pub(crate) fn blank(task: &dyn Task, kind: Kind) -> Tensor {
    task.start().to_kind(kind).copy()
}

/// As [`load`], for all of a published model but its head, into each member of any ensemble.
pub(super) fn load_published(
    task: &mut dyn Task,
    x: &Tensor,
    (path, bytes): (&Path, &[u8]),
    names: Names,
) -> Result<Vec<String>> {
    const MISFITS: Misfits = Misfits::Refuse("Are it and config.json of one model?");
    // An ensemble's names start with the member's number.
    let member = |name: &str| {
        name.find('.').filter(|&dot| name[..dot].parse::<usize>().is_ok()).map_or(0, |dot| dot + 1)
    };
    let mut weights = state_dict(task, x);
    weights.retain(|(name, _)| !names.is_in_head(&name[member(name)..]));
    let mut loaded = Vec::new();
    for own in weights.chunk_by(|(a, _), (b, _)| a[..member(a)] == b[..member(b)]) {
        let prefix = &own[0].0[..member(&own[0].0)];
        let mut file = TensorFile::decode(bytes).map_err(|error| {
            anyhow!(
                "{} is not a whole safetensors file ({error}). Get a fresh copy",
                path.display()
            )
        })?;
        let rename = |(name, stored): (String, _)| {
            Some((format!("{prefix}{}", names.of_stored(&name)?), stored))
        };
        file.tensors = file.tensors.into_iter().filter_map(rename).collect();
        loaded.extend(assign(own, file, path, MISFITS)?);
    }
    Ok(loaded)
}

/// Sets `x` and the task's buffers from a safetensors file's `bytes`, and gives the names that were
/// set. The weights that `skip` chooses stay as they are.
pub(crate) fn load(
    task: &mut dyn Task,
    x: &Tensor,
    (path, bytes): (&Path, &[u8]),
    (skip, misfits): (&[String], Misfits),
) -> Result<Vec<String>> {
    let shown = path.display();
    let mut file = TensorFile::decode(bytes).map_err(|error| {
        anyhow!("{shown} is neither a state dict nor a whole safetensors file ({error}). {SAVE}")
    })?;
    let mut weights = state_dict(task, x);
    // Twice, since they may nest in any order.
    for wrapper in WRAPPERS.repeat(2) {
        let is_wrapped = |name: &String| name.starts_with(wrapper);
        if file.tensors.keys().all(is_wrapped) && !weights.iter().any(|(name, _)| is_wrapped(name))
        {
            let unwrap = |(name, stored): (String, _)| (name[wrapper.len()..].into(), stored);
            file.tensors = file.tensors.into_iter().map(unwrap).collect();
        }
    }
    let names = weights.iter().map(|(name, _)| name).chain(file.tensors.keys());
    let skipped = Patterns::new(skip, &Vec::from_iter(names.cloned())).context("skip")?;
    weights.retain(|(name, _)| !skipped.choose(name));
    file.tensors.retain(|name, _| !skipped.choose(name));
    assign(&weights, file, path, misfits)
}

fn assign(
    weights: &[(String, Tensor)],
    mut file: TensorFile,
    path: &Path,
    misfits: Misfits,
) -> Result<Vec<String>> {
    let shown = path.display();
    let (mut loaded, mut missing, mut misshapen) = (Vec::new(), Vec::new(), Vec::new());
    for (name, weight) in weights {
        let Some(stored) = file.tensors.remove(name) else {
            missing.push((name, weight));
            continue;
        };
        let value = stored
            .to_tensor()
            .map_err(|error| anyhow!("{shown}: `{name}`: {error}. Save it as float32"))?;
        let (found, wanted) = (value.size(), weight.size());
        if found != wanted {
            misshapen.push(format!("`{name}` is {found:?} and should be {wanted:?}"));
            continue;
        }
        let value = value.to_kind(weight.kind());
        // A buffer may be a mask of infinities, and then it was one from the start.
        let is_finite = |tensor: &Tensor| tensor.isfinite().all().int64_value(&[]) == 1;
        ensure!(
            is_finite(&value) || !is_finite(weight),
            "{shown}: `{name}` holds a NaN or an infinity. Use sound weights"
        );
        weight.shallow_clone().copy_(&value);
        loaded.push(weight);
    }
    // safetensors keeps a tied weight under one of its names, and old files have no counters.
    let is_loaded = |weight: &Tensor| loaded.iter().any(|other| other.is_set_to(weight));
    missing.retain(|(name, weight)| !name.ends_with("num_batches_tracked") && !is_loaded(weight));
    let kinds = [
        ("of another shape", misshapen),
        ("missing", missing.iter().map(|(name, _)| format!("`{name}`")).collect()),
        ("not in the model", file.tensors.keys().map(|name| quote(name)).collect()),
    ];
    let found = kinds.iter().filter(|(_, names)| !names.is_empty());
    let faults = found.map(|(kind, names)| format!("{kind}: {}", some_of(names, MAX_NAMED)));
    let faults = Vec::from_iter(faults).join("; ");
    match misfits {
        _ if faults.is_empty() => {}
        Misfits::Refuse(fix) => bail!("{shown} doesn't fit the model: {faults}. {fix}"),
        Misfits::Note if loaded.is_empty() => {
            bail!("nothing in {shown} fits the model: {faults}. Is it the right file?")
        }
        Misfits::Note => console::note(format!(
            "note: {} weights come from {shown}, and not these: {faults}",
            loaded.len()
        )),
    }
    let set = weights.iter().filter(|(_, weight)| is_loaded(weight));
    Ok(set.map(|(name, _)| name.clone()).collect())
}

//! Copies of the model that a run keeps every so many epochs, and finding one to use.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};

use super::Experiment;
use super::folder::{self, Folder, MODEL};
use super::monitor::Monitor;
use super::tensor_file::encode_weights;
use crate::io::message::some_of;
use crate::task::state_dict;

const PREFIX: &str = "model_epoch_";
const SUFFIX: &str = ".safetensors";
/// Lets 0.3 epochs be three periods of 0.1, which division alone denies.
const ROUNDING: f64 = 1e-12;

/// Call it after each step, and before that step's checkpoint, so that a resume misses none.
pub(super) fn keep_if_due(mut monitor: Monitor, folder: &Folder, epoch_before: f64) -> Result<()> {
    let Some(every) = monitor.experiment.spec.checkpoint.snapshot_every else { return Ok(()) };
    let [periods_before, periods] = [epoch_before, monitor.experiment.oracle.epoch()]
        .map(|epoch| (epoch / every * (1.0 + ROUNDING)).floor());
    if periods == periods_before {
        return Ok(());
    }
    monitor.refresh_statistics()?;
    let Experiment { oracle, rule, .. } = monitor.experiment;
    let epoch: f64 = format!("{:.9e}", periods * every).parse()?;
    let weights = encode_weights(state_dict(oracle.task(), rule.output()))?;
    folder.write(&format!("{PREFIX}{epoch}{SUFFIX}"), &weights)
}

fn epoch_of(name: &str) -> Option<f64> {
    name.strip_prefix(PREFIX)?.strip_suffix(SUFFIX)?.parse().ok()
}

/// The snapshots' names, the earliest first.
fn list(folder: &Path) -> Vec<String> {
    let names = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.file_name());
    let dated = |name: String| Some((epoch_of(&name)?, name));
    let mut found = Vec::from_iter(names.filter_map(|name| dated(name.into_string().ok()?)));
    found.sort_by(|a, b| a.0.total_cmp(&b.0));
    found.into_iter().map(|(_, name)| name).collect()
}

/// For a new run that will keep some.
pub(super) fn check_none_in(folder: &Path) -> Result<()> {
    match list(folder).first() {
        Some(name) => bail!(
            "{} holds {name}, which would pass for one of this run's snapshots or be overwritten. \
             Choose another --out",
            folder.display()
        ),
        None => Ok(()),
    }
}

/// For a file of `weights` that [`locate`] found.
pub(crate) fn is_one(weights: &Path) -> bool {
    !weights.ends_with(MODEL)
}

/// The run folder and its file of weights, from the `path` of either.
pub(crate) fn locate(path: &Path) -> Result<(PathBuf, PathBuf)> {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let is_model = !path.is_dir() && (name == MODEL || name.starts_with(PREFIX));
    let (folder, name) = match path.parent().filter(|_| is_model) {
        Some(parent) if parent.as_os_str().is_empty() => (Path::new("."), &*name),
        Some(parent) => (parent, &*name),
        None => (path, MODEL),
    };
    folder::check_is_run(folder)?;
    let (shown, file) = (folder.display(), folder.join(name));
    let others = match &list(folder)[..] {
        [] if name == MODEL => String::new(),
        [] => ". It kept no snapshots, which checkpoint.snapshot_every asks for".into(),
        names => format!(". Its snapshots are {}", some_of(names, 8)),
    };
    let advice = match name {
        MODEL => format!(
            ": the run is still going, was killed, or diverged. Finish it with --resume {shown}"
        ),
        _ => String::new(),
    };
    ensure!(file.exists(), "{shown} has no {name}{advice}{others}");
    Ok((folder.into(), file))
}

//! Reads a run folder without claiming it, so the run may still be going.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::Value as Json;

use super::folder::{CHECKPOINT, CLASSES, CONFIG, METRICS, SUMMARY};
use crate::io::failure::cannot_read;
use crate::quality::ByClass;
use crate::yaml;

pub(crate) fn config(folder: &Path) -> Result<Json> {
    let path = folder.join(CONFIG);
    // Our own reader goes first, for its limits and its messages.
    let is_map = !yaml::read(&path)?.entries().is_empty();
    ensure!(is_map, "{} is not a run spec. Restore it from a copy", path.display());
    let read = || anyhow::Ok(serde_yaml::from_slice(&fs::read(&path)?)?);
    read().with_context(cannot_read(&path))
}

/// `None` unless the run has ended or been interrupted.
pub(crate) fn summary(folder: &Path) -> Option<Json> {
    serde_json::from_slice(&fs::read(folder.join(SUMMARY)).ok()?).ok()
}

/// By split. `None` unless a classifier's run has ended.
pub(crate) fn scores_by_class(folder: &Path) -> Option<BTreeMap<String, ByClass>> {
    serde_json::from_slice(&fs::read(folder.join(CLASSES)).ok()?).ok()
}

/// The hash of the data that the run trained on, if its checkpoint's header can be read.
pub(crate) fn data_hash(folder: &Path) -> Option<Json> {
    // A safetensors file starts with the length of its JSON header.
    let mut file = BufReader::new(File::open(folder.join(CHECKPOINT)).ok()?);
    let mut length = [0; 8];
    file.read_exact(&mut length).ok()?;
    let header: Json = serde_json::from_reader(file.take(u64::from_le_bytes(length))).ok()?;
    let identity: Json = serde_json::from_str(header["__metadata__"]["identity"].as_str()?).ok()?;
    identity.get("data").cloned()
}

/// Calls `each` with every whole row. A kill may have torn the last.
pub(crate) fn for_each_row(folder: &Path, mut each: impl FnMut(&Json)) -> Result<()> {
    let path = folder.join(METRICS);
    let mut read = || {
        for line in BufReader::new(File::open(&path)?).split(b'\n') {
            serde_json::from_slice(&line?).iter().for_each(&mut each);
        }
        io::Result::Ok(())
    };
    match read() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result.with_context(cannot_read(&path)),
    }
}

//! `checkpoint.safetensors`: the run's state, with a format version, a record of which run it
//! belongs to, and a checksum over all of it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::Value as Json;
use tch::{Device, Tensor};
use xxhash_rust::xxh3::Xxh3;

use super::folder::{self, Folder};
use super::tensor_file::TensorFile;
use super::{Experiment, identity};
use crate::io::failure::cannot_read;
use crate::io::state::State;
use crate::oracle::Solution;

pub(super) const FORMAT_VERSION: u32 = 1;

pub(super) struct Checkpoint {
    path: PathBuf,
    identity: Json,
    /// Kept so that a resume need not solve for `f_star` again.
    pub solution: Option<Solution>,
    tensors: BTreeMap<String, Tensor>,
}

impl Checkpoint {
    pub fn write(
        folder: &Folder,
        experiment: &Experiment,
        tensors: BTreeMap<String, Tensor>,
    ) -> Result<()> {
        let mut file = TensorFile::from_tensors(tensors)?;
        file.metadata.insert("format_version".into(), FORMAT_VERSION.to_string());
        file.metadata.insert("identity".into(), experiment.identity.to_string());
        file.metadata.insert("solution".into(), serde_json::to_string(&experiment.solution)?);
        file.metadata.insert("checksum".into(), checksum(&file));
        folder.write(folder::CHECKPOINT, &file.encode()?)
    }

    /// `None` for a run that was killed before its first checkpoint, and so before its first step.
    pub fn read(folder: &Folder) -> Result<Option<Self>> {
        let path = folder.file(folder::CHECKPOINT);
        let shown = path.display();
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                ensure!(!folder.has_results(), "{shown} is missing. {}", start_again(&path));
                return Ok(None);
            }
            read => read.with_context(cannot_read(&path))?,
        };
        let file = TensorFile::decode(&bytes).map_err(|error| damaged(&path, error))?;
        let version = file.metadata.get("format_version").and_then(|text| text.parse::<u32>().ok());
        if let Some(version) = version.filter(|&version| version > FORMAT_VERSION) {
            bail!(
                "{shown} has format version {version}, and this autostep reads up to \
                 {FORMAT_VERSION}. Use a newer autostep"
            );
        }
        let unpack = || {
            let is_whole = file.metadata.get("checksum") == Some(&checksum(&file));
            ensure!(is_whole, "its checksum doesn't match");
            let field = |key: &str| file.metadata.get(key).map_or("", String::as_str);
            let identity = serde_json::from_str(field("identity"))?;
            let solution = serde_json::from_str(field("solution"))?;
            let tensors = file.tensors.iter().map(|(name, t)| Ok((name.clone(), t.to_tensor()?)));
            let tensors = tensors.collect::<Result<_>>()?;
            Ok(Self { path: path.clone(), identity, solution, tensors })
        };
        unpack().map(Some).map_err(|error| damaged(&path, error))
    }

    pub fn check_belongs_to(self, identity: &Json) -> Result<Self> {
        let shown = self.path.display();
        if let Some(change) = identity::change(&self.identity["spec"], &identity["spec"]) {
            bail!(
                "{change} since {shown} was written. Change it back, or start a new run with \
                 --config"
            );
        }
        ensure!(
            self.identity["data"] == identity["data"],
            "the data has changed since {shown} was written. Point `data` at the same samples, \
             or start a new run with --config"
        );
        Ok(self)
    }

    pub fn restore(self, device: Device, fields: impl FnOnce(&mut State)) -> Result<()> {
        State::restore(self.tensors, device, fields).map_err(|error| damaged(&self.path, error))
    }
}

fn damaged(path: &Path, cause: anyhow::Error) -> anyhow::Error {
    anyhow!("{} is damaged ({cause}). {}", path.display(), start_again(path))
}

fn start_again(checkpoint: &Path) -> String {
    let config = checkpoint.with_file_name(folder::CONFIG);
    format!("Restore it from a copy, or start again with --config {}", config.display())
}

fn checksum(file: &TensorFile) -> String {
    let mut hasher = Xxh3::new();
    for (key, value) in BTreeMap::from_iter(&file.metadata) {
        if key != "checksum" {
            hasher.update(format!("{key}={value}\n").as_bytes());
        }
    }
    for (name, tensor) in &file.tensors {
        let shape = Vec::from_iter(tensor.shape.iter().map(usize::to_string)).join(",");
        hasher.update(format!("{name} {} {shape}\n", tensor.dtype).as_bytes());
        hasher.update(&tensor.bytes);
    }
    format!("{:016x}", hasher.digest())
}

//! Finds a published model's files: in a run's folder, in the user's, or on the hub.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

use crate::data::{Fetch, hub};
use crate::io::console;
use crate::io::text::read_small;

pub(super) const CONFIG: &str = "config.json";
pub(super) const PREPROCESSOR: &str = "preprocessor_config.json";
const WEIGHTS: &str = "model.safetensors";
/// A run folder's copies.
pub(crate) const KEPT_CONFIGS: &str = "pretrained.json";
pub(crate) const KEPT_WEIGHTS: &str = "pretrained.safetensors";
/// A config may name 20,000 classes twice.
const MAX_CONFIG_BYTES: u64 = 16 << 20;

/// What its two JSON files hold.
#[derive(Deserialize, Serialize)]
pub(crate) struct Configs {
    pub(super) config: Json,
    pub(super) preprocessor_config: Option<Json>,
}

impl Configs {
    /// timm has it all in one file.
    pub(super) fn are_timms(&self) -> bool {
        self.config.get("architecture").is_some()
    }

    pub(super) fn note_gaps(&self) {
        if !self.are_timms() && self.preprocessor_config.is_none() {
            console::alert(format!(
                "warning: the model has no {PREPROCESSOR}, so images are prepared as is usual for \
                 its family. If it was trained otherwise, set data.size, data.mean and data.std"
            ));
        }
        for key in ["attention_probs_dropout_prob", "drop_path_rate"] {
            if self.config[key].as_f64().is_some_and(|rate| rate > 0.0) {
                console::note(format!("note: the model's `{key}` is taken as 0"));
            }
        }
    }
}

pub(crate) struct Files {
    pub configs: Configs,
    pub weights: PathBuf,
    /// On the hub.
    pub commit: Option<String>,
}

impl Files {
    /// `None` if the run has not yet made its copies.
    pub(super) fn kept_in(folder: &Path) -> Result<Option<Self>> {
        let path = folder.join(KEPT_CONFIGS);
        if !path.exists() {
            return Ok(None);
        }
        let configs = serde_json::from_value(read_json(&path)?)
            .with_context(|| format!("{} is damaged. Restore it from a copy", path.display()))?;
        Ok(Some(Self { configs, weights: folder.join(KEPT_WEIGHTS), commit: None }))
    }

    /// `name` is an absolute path, or else the hub's. The config must pass the `check` before the
    /// long download.
    pub(super) fn find(
        (name, revision): (&str, Option<&str>),
        fetch: Fetch,
        check: impl FnOnce(&Configs) -> Result<()>,
    ) -> Result<Self> {
        let folder = Path::new(name);
        let repository = if folder.is_absolute() {
            ensure!(
                folder.is_dir(),
                "it is no folder. Give the one that holds {CONFIG}, or a name on the hub, such as timm/resnet50.a1_in1k"
            );
            ensure!(revision.is_none(), "a folder has no `revision`. Remove that");
            None
        } else {
            Some(hub::Repository::open(name, revision.unwrap_or("main"), fetch)?)
        };
        let find = |file: &str| match &repository {
            Some(repository) => repository.file(file),
            None => Ok(Some(folder.join(file)).filter(|path| path.exists())),
        };
        let config = find(CONFIG)?
            .with_context(|| format!("it has no {CONFIG}. Give a model of timm or transformers"))?;
        let mut configs = Configs { config: read_json(&config)?, preprocessor_config: None };
        check(&configs)?;
        if !configs.are_timms() {
            configs.preprocessor_config =
                find(PREPROCESSOR)?.map(|path| read_json(&path)).transpose()?;
        }
        let weights = find(WEIGHTS)?.with_context(|| {
            format!("it has no {WEIGHTS}, and no other file of weights is read. Save the model as one such file, in a folder")
        })?;
        Ok(Self { configs, weights, commit: repository.map(|repository| repository.commit) })
    }
}

fn read_json(path: &Path) -> Result<Json> {
    serde_json::from_str(&read_small(path, MAX_CONFIG_BYTES)?)
        .map_err(|error| anyhow!("{} is not JSON ({error}). Get a fresh copy", path.display()))
}

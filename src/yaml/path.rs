//! Paths in a spec, which are relative to the file that names them.

use std::ops::Deref;
use std::path::{Path, PathBuf};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The name by which the spec reader recognises a [`SpecPath`] and resolves it.
pub(super) const TYPE_NAME: &str = "SpecPath";

/// An absolute path, so that a run folder's `config.yaml` reruns from anywhere.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub(crate) struct SpecPath(PathBuf);

impl Deref for SpecPath {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

pub(crate) fn resolve(typed: &str, folder: &Path) -> PathBuf {
    let locate = |typed: &str| folder.join(expand_home(Path::new(typed)));
    let as_typed = locate(typed);
    let from_windows = locate(&typed.replace('\\', "/"));
    let path = if !as_typed.exists() && from_windows.exists() { from_windows } else { as_typed };
    std::path::absolute(&path).unwrap_or(path)
}

/// Expands a leading `~`, which the shell leaves alone in YAML and after `=`.
pub(crate) fn expand_home(path: &Path) -> PathBuf {
    match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => path.into(),
    }
}

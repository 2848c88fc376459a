//! Helpers for the unit tests.

use std::path::PathBuf;

use anyhow::Result;
use tempfile::TempDir;

use crate::data::Fetch;
use crate::rule::Registry;
use crate::run::{Experiment, Plan};
use crate::spec::Document;

/// A temporary folder to write inputs in.
pub(crate) struct Scratch(pub TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.0.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path
    }

    /// Prepares the run that `spec` describes, saved as `spec.yaml`, with `--set` overrides.
    pub fn prepare(&self, spec: impl AsRef<[u8]>, overrides: &[&str]) -> Result<Experiment> {
        let overrides = Vec::from_iter(overrides.iter().map(|text| text.parse().unwrap()));
        let document = Document::load(&self.write("spec.yaml", spec), &overrides)?;
        Plan::new(&document, &Registry::default())?.load(Fetch::Never)
    }
}

pub(crate) fn experiment(spec: &str) -> Experiment {
    Scratch::new().prepare(spec, &[]).unwrap()
}

/// Asserts that `result` is an error whose message holds every one of `parts`.
#[track_caller]
pub(crate) fn assert_refused<T>(result: Result<T>, parts: &[&str]) {
    let Err(error) = result else { panic!("accepted, but should have said {parts:?}") };
    let message = format!("{error:#}");
    for part in parts {
        assert!(message.contains(part), "`{part}` is not in: {message}");
    }
}

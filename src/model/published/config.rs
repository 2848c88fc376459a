//! A published model's JSON files, read with errors that name the key.

use anyhow::{Context, Result, anyhow, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value as Json;

/// For the layers, the heads and the like. It keeps a damaged file from taking all the memory.
const MAX_COUNT: usize = 1024;

#[derive(Clone, Copy)]
pub(super) struct Config<'a> {
    pub file: &'static str,
    pub keys: &'a Json,
}

impl Config<'_> {
    pub fn optional<T: DeserializeOwned>(self, key: &str) -> Result<Option<T>> {
        let value = key.split('.').fold(self.keys, |keys, part| &keys[part]);
        Option::deserialize(value)
            .map_err(|error| anyhow!("{}: `{key}` has an {error}. Get a fresh copy", self.file))
    }

    /// transformers leaves out the keys that have their `default`.
    pub fn get<T: DeserializeOwned>(self, key: &str, default: T) -> Result<T> {
        Ok(self.optional(key)?.unwrap_or(default))
    }

    pub fn required<T: DeserializeOwned>(self, key: &str) -> Result<T> {
        self.optional(key)?
            .with_context(|| format!("{} has no `{key}`. Get a fresh copy", self.file))
    }

    pub fn check(self, key: &str, is_sound: bool) -> Result<()> {
        ensure!(is_sound, "{}: `{key}` is out of range. Get a fresh copy", self.file);
        Ok(())
    }

    pub fn count(self, key: &str, default: usize) -> Result<usize> {
        let count = self.get(key, default)?;
        self.check(key, (1..=MAX_COUNT).contains(&count)).map(|()| count)
    }

    pub fn width(self, key: &str, default: usize) -> Result<usize> {
        let width = self.get(key, default)?;
        self.check(key, (1..=MAX_COUNT * MAX_COUNT).contains(&width)).map(|()| width)
    }

    /// Refuses a variant that we would compute wrongly.
    pub fn expect(self, key: &str, only: impl Into<Json>) -> Result<()> {
        let only = only.into();
        let found = self.get(key, only.clone())?;
        ensure!(
            found == only,
            "{} has `{key}: {found}`, and only {only} is supported. Use another model, or export \
             this one as TorchScript",
            self.file
        );
        Ok(())
    }
}

//! Loads data for one spec after another.

use anyhow::Result;
use serde_json::Value as Json;

use super::{DataSpec, Dataset, Fetch};

pub(crate) struct Loader {
    fetch: Fetch,
    /// The section asked for last, and its data once it has been asked for twice running. So a
    /// sweep's checks read the files twice, and a single run keeps no copy.
    last: Option<(Json, Option<Dataset>)>,
}

impl Loader {
    pub fn new(fetch: Fetch) -> Self {
        Self { fetch, last: None }
    }

    pub fn load(&mut self, spec: &DataSpec) -> Result<Dataset> {
        let section = serde_json::to_value(spec)?;
        match &mut self.last {
            Some((last, Some(data))) if *last == section => Ok(data.clone()),
            Some((last, kept)) if *last == section => {
                Ok(kept.insert(spec.load(self.fetch)?).clone())
            }
            _ => {
                self.last = Some((section, None));
                spec.load(self.fetch)
            }
        }
    }
}

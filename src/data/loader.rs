//! Loads data for one spec after another.

use anyhow::{Result, anyhow};
use serde_json::Value as Json;

use super::{DataSpec, Dataset, Fetch, Missing};
use crate::ranks::{self, Share, Topic};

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

    pub fn load(&mut self, spec: &DataSpec, share: Share) -> Result<Dataset> {
        let section = serde_json::to_value(spec)?;
        match &mut self.last {
            Some((last, Some(data))) if *last == section => Ok(data.clone()),
            Some((last, kept)) if *last == section => {
                Ok(kept.insert(load_on_each_rank(spec, self.fetch, share)?).clone())
            }
            _ => {
                self.last = Some((section, None));
                load_on_each_rank(spec, self.fetch, share)
            }
        }
    }
}

/// Rank 0 alone downloads. A rank that misses the set looks again once that is done.
fn load_on_each_rank(spec: &DataSpec, fetch: Fetch, share: Share) -> Result<Dataset> {
    let loaded = match spec.load(if ranks::is_lead() { fetch } else { Fetch::Never }, share) {
        Err(error) if error.is::<Missing>() && !ranks::is_lead() => None,
        loaded => Some(loaded?),
    };
    ranks::agree(Topic::Download, 0)?;
    loaded.map_or_else(|| spec.load(Fetch::Never, share), Ok).map_err(|error| {
        match error.downcast() {
            Ok(Missing { name, .. }) => anyhow!(
                "only rank 0 finds {name}. Set AUTOSTEP_DATA to a folder that all ranks share"
            ),
            Err(error) => error,
        }
    })
}

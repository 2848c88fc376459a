//! Loads data for one spec after another.

use super::Missing;
use crate::distributed::{Communicator, Tag};
use anyhow::{Result, anyhow};
use serde_json::Value as Json;

use super::{DataSpec, Dataset, Fetch};
use crate::distributed::Shard;

pub(crate) struct Loader {
    pub fetch: Fetch,
    /// The section loaded last, and its data once it has been asked for twice running. So a sweep's
    /// checks read the files twice, and a single run keeps no copy.
    last: Option<(Json, Option<Dataset>)>,
    handed_back: Option<Dataset>,
}

impl Loader {
    pub fn new(fetch: Fetch) -> Self {
        Self { fetch, last: None, handed_back: None }
    }

    /// The next load gives this, which its caller only had a look at.
    pub fn hand_back(&mut self, dataset: Dataset) {
        self.handed_back = Some(dataset);
    }

    pub fn load_on_ranks(
        &mut self,
        spec: &DataSpec,
        shard: Shard,
        ranks: &Communicator,
    ) -> Result<Dataset> {
        on_all_ranks(ranks, "AUTOSTEP_DATA", || self.load(spec, shard))
    }

    pub fn load(&mut self, spec: &DataSpec, shard: Shard) -> Result<Dataset> {
        if let Some(dataset) = self.handed_back.take() {
            return Ok(dataset);
        }
        let section = serde_json::to_value(spec)?;
        let earlier = self.last.take().filter(|(last, _)| *last == section);
        let is_repeat = earlier.is_some();
        let kept = earlier.and_then(|(_, kept)| kept);
        let dataset = kept.map_or_else(|| spec.load(self.fetch, shard), Ok)?;
        self.last = Some((section, is_repeat.then(|| dataset.clone())));
        Ok(dataset)
    }
}

/// Rank 0 alone downloads, into the folder that the `variable` names. A rank that can't `find` the
/// thing searches again once that is done.
pub(crate) fn on_all_ranks<T>(
    ranks: &Communicator,
    variable: &str,
    mut find: impl FnMut() -> Result<T>,
) -> Result<T> {
    let found = match find() {
        Err(error) if error.is::<Missing>() && !ranks.is_lead() => None,
        found => Some(found?),
    };
    ranks.agree(Tag::Download, 0)?;
    found.map_or_else(find, Ok).map_err(|error| match error.downcast() {
        Ok(Missing { name, .. }) => {
            anyhow!("only rank 0 finds {name}. Set {variable} to a folder that all ranks share")
        }
        Err(error) => error,
    })
}

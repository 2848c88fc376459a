//! What stands in for `link.rs` without the feature `mpi`: a link that can't be opened.

use anyhow::{Result, bail};

use super::launch::{Launch, TO_RUN_ALONE};
use super::shard::Shard;

pub(super) enum Link {}

impl Link {
    pub fn open(launch: &Launch) -> Result<Self> {
        bail!(
            "{launch}, but it was built without MPI, so each would train a copy of its own. Build \
             it with --features mpi. {TO_RUN_ALONE}"
        )
    }

    pub fn shard(&self) -> Shard {
        match *self {}
    }

    pub fn host(&self) -> String {
        match *self {}
    }

    pub fn all_gather<const N: usize>(&self, _: [u64; N]) -> Vec<[u64; N]> {
        match *self {}
    }

    pub fn all_reduce<T>(&self, _: &mut [T]) {
        match *self {}
    }
}

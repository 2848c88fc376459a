//! What stands in for `link.rs` without the feature `mpi`: a link that can't be opened.

use anyhow::{Result, bail};

use super::launch::{Launch, TO_RUN_ALONE};
use super::{Message, Share};

pub(super) enum Link {}

impl Link {
    pub fn open(launch: &Launch) -> Result<Self> {
        bail!(
            "{launch}, but it was built without MPI, so each would train a copy of its own. Build \
             it with --features mpi. {TO_RUN_ALONE}"
        )
    }

    pub fn share(&self) -> Share {
        match *self {}
    }

    pub fn host(&self) -> String {
        match *self {}
    }

    pub fn gather(&self, _: Message) -> Vec<Message> {
        match *self {}
    }

    pub fn sum<T>(&self, _: &mut [T]) {
        match *self {}
    }
}

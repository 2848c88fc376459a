//! Which release's rules read a user's files. A run keeps the rules that it began with.

use serde::{Deserialize, Serialize};

/// A new run records the latest. So a stored run that records none is of the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "u64", into = "u64")]
pub(crate) enum ReaderVersion {
    #[default]
    V1 = 1,
    V2,
}

impl ReaderVersion {
    pub const LATEST: Self = Self::V2;

    pub fn is_first(self) -> bool {
        self == Self::V1
    }
}

impl TryFrom<u64> for ReaderVersion {
    type Error = String;

    fn try_from(number: u64) -> Result<Self, String> {
        match number {
            1 => Ok(Self::V1),
            2 => Ok(Self::V2),
            _ => Err(format!("must be 1 or 2, not {number}. Remove it, or use a newer autostep")),
        }
    }
}

impl From<ReaderVersion> for u64 {
    fn from(version: ReaderVersion) -> Self {
        version as Self
    }
}

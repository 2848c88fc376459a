//! Samples in memory.

pub(super) mod copies;
pub(super) mod images;
pub(crate) mod splits;
pub(crate) mod table;
pub(crate) mod text;

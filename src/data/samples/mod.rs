//! Samples in memory.

mod copies;
pub(super) mod images;
pub(super) mod leaks;
pub(crate) mod splits;
pub(crate) mod table;
pub(crate) mod text;

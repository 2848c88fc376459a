//! Samples in memory.

pub(crate) mod images;
pub(crate) mod splits;
pub(crate) mod table;
pub(crate) mod text;

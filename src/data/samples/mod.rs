//! Samples as they are stored.

mod copies;
pub(super) mod images;
pub(super) mod leaks;
pub(crate) mod splits;
pub(super) mod summary;
pub(crate) mod table;
pub(crate) mod text;

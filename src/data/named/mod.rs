//! The sets and the models that a spec can name: where they are found, and how they are downloaded.

pub(crate) mod class_names;
pub(crate) mod digits;
pub(crate) mod download;
pub(crate) mod hub;
pub(crate) mod install;
pub(crate) mod locate;
pub(crate) mod sources;

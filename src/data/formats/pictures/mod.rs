//! Image files, and the ways that folders and tables label them.

pub(crate) mod decode;
pub(crate) mod label_table;
pub(crate) mod layout;
pub(crate) mod masks;
pub(crate) mod walk;

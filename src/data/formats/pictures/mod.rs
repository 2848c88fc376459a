//! Image files, and the ways that folders and tables label them.

pub(crate) mod cache;
pub(crate) mod decode;
pub(crate) mod label_table;
pub(crate) mod layout;
pub(crate) mod masks;
pub(crate) mod resize;
pub(crate) mod set;
pub(crate) mod walk;

//! From YAML as people write it to typed values, with errors that name the file and the line.

pub(crate) mod de;
mod document;
mod json;
pub(crate) mod names;
pub(crate) mod node;
pub(crate) mod number;
mod options;
mod parser;
pub(crate) mod path;
pub(crate) mod shipped;

pub(crate) use self::document::{Change, Document, Override, RULE_ALIASES};
pub(crate) use self::json::{Section, flatten, named, plain, schema_of, write_named};
pub(crate) use self::options::options;
pub(crate) use self::parser::{parse, read};

/// For `#[serde(default = "...")]`.
pub(crate) fn yes() -> bool {
    true
}

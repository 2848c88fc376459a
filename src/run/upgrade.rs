//! Reads a stored spec, and spells out what its release took for granted. Nothing else may ask
//! which release wrote a run.
//!
//! A new run records every choice that releases differ in, so a key that is missing dates a spec.
//! Keys that start with `_` are settings that only an upgrade can make.

use std::path::Path;

use anyhow::Result;
use serde_json::{Value as Json, json};

use super::folder::CONFIG;
use crate::data::DataSpec;
use crate::yaml::node::{Node, Origin, Source, Value};
use crate::yaml::{self, Change, Document, Override, de, names};

/// The spec of the run in `folder`.
pub(crate) fn load(folder: &Path, overrides: &[Override]) -> Result<Document> {
    apply(Document::load(&folder.join(CONFIG), overrides)?)
}

/// Whether the run in `folder`, if there is one, is upgraded as it is read.
pub(crate) fn is_needed(folder: &Path) -> bool {
    let needs = |stored| lacks_reader_version(&stored).unwrap_or_else(|| lacks_method(&stored));
    Document::load(&folder.join(CONFIG), &[]).is_ok_and(needs)
}

/// Takes `document` for a stored spec.
pub(crate) fn apply(document: Document) -> Result<Document> {
    let (mut settings, mut unrecorded) = (Vec::new(), Vec::new());
    if lacks_reader_version(&document) == Some(true) {
        settings.push(("data.reader_version", json!(1)));
        settings.push(("_probes_dropout_on_noise", json!(true)));
        unrecorded.push("/data/reader_version");
    }
    if lacks_method(&document) {
        settings.push(("rule._methods", json!(["relative_step", "lbfgs", "nesterov"])));
        unrecorded.push("/rule/method");
    }
    settings.push(("_unrecorded", json!(unrecorded)));
    let change = |(key, value): (&str, Json)| {
        let value = yaml::parse(&value.to_string(), &Origin::new(Source::Upgrade))?;
        Ok(Change { key: key.into(), value })
    };
    document.with(&settings.into_iter().map(change).collect::<Result<Vec<_>>>()?)
}

/// `None` for data that has no such key.
fn lacks_reader_version(document: &Document) -> Option<bool> {
    let mut data: DataSpec = de::read(document.root.get("data")?, "data").ok()?;
    Some(data.reader_version()?.is_none())
}

fn lacks_method(document: &Document) -> bool {
    // A sweep's spec may leave the rule, or its name, to the default.
    document.root.get("rule").is_none_or(|rule| {
        let is_auto = |name: &Node| name.text().is_some_and(|name| names::same(name, "auto"));
        matches!(rule.value, Value::Map(_))
            && rule.get("name").is_none_or(is_auto)
            && rule.get("method").and_then(Node::text).is_none()
    })
}

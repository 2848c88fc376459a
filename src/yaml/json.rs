//! A spec's sections as JSON values, which is how they are stored, compared and described.

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema};
use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Value as Json, json};

/// A section that its own module reads from the document, and then fills in here.
#[derive(Debug, Default, Serialize)]
pub(crate) struct Section(pub Json);

impl<'de> Deserialize<'de> for Section {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        IgnoredAny::deserialize(input).map(|_| Self::default())
    }
}

/// `{name: NAME, ...options}`.
pub(crate) fn named(name: &str, options: Json) -> Json {
    let mut section = json!({ "name": name });
    for (key, value) in options.as_object().into_iter().flatten() {
        section[key] = value.clone();
    }
    section
}

/// Each value of a spec under its dotted key. A list is one value.
pub(crate) fn flatten(spec: &Json) -> Vec<(String, Json)> {
    let mut values = Vec::new();
    for (key, value) in spec.as_object().into_iter().flatten() {
        match value {
            Json::Object(_) => {
                values.extend(flatten(value).into_iter().map(|(k, v)| (format!("{key}.{k}"), v)))
            }
            _ => values.push((key.clone(), value.clone())),
        }
    }
    values
}

/// A value as one would type it.
pub(crate) fn plain(value: &Json) -> String {
    match value {
        Json::String(text) => text.clone(),
        Json::Number(number) => number.to_string().trim_end_matches(".0").into(),
        other => other.to_string(),
    }
}

/// For `#[serde(serialize_with = "...")]`: an enum as [`named`] has it.
pub(crate) fn write_named<T: Serialize, S: Serializer>(
    section: &T,
    out: S,
) -> Result<S::Ok, S::Error> {
    match serde_json::to_value(section).map_err(serde::ser::Error::custom)? {
        Json::Object(variant) => match variant.into_iter().next() {
            Some((name, options)) => named(&name, options).serialize(out),
            None => out.serialize_none(),
        },
        name => json!({ "name": name }).serialize(out),
    }
}

/// A type's schema, with no references.
pub(crate) fn schema_of<T: JsonSchema>() -> Schema {
    let settings = SchemaSettings::draft07().with(|settings| {
        settings.inline_subschemas = true;
        settings.meta_schema = None;
    });
    settings.into_generator().into_root_schema_for::<T>()
}

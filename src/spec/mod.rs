//! The run spec: its keys, their defaults, and how it is read from YAML.

pub(crate) mod de;
mod document;
pub(crate) mod names;
pub(crate) mod node;
pub(crate) mod number;
pub(crate) mod path;
#[cfg(test)]
mod tests;
pub(crate) mod yaml;

use anyhow::Result;
use serde::de::{Error as _, IgnoredAny};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Value as Json, json};

pub(crate) use self::document::{Change, Document, Override};
use self::number::{non_negative, positive, small_count};
use crate::data::DataSpec;
use crate::device::DeviceChoice;
use crate::problem::ProblemSpec;

/// A `None` that depends on the data or the machine is filled in when the run is prepared.
#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub(crate) struct Spec {
    pub name: String,
    pub seed: u64,
    #[serde(serialize_with = "write_named", skip_serializing_if = "Option::is_none")]
    pub data: Option<DataSpec>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model: Option<Section>,
    #[serde(serialize_with = "write_named", skip_serializing_if = "Option::is_none")]
    pub problem: Option<ProblemSpec>,
    pub rule: Section,
    pub batch_size: Option<BatchSize>,
    #[serde(deserialize_with = "positive")]
    pub micro_batch: Option<usize>,
    #[serde(deserialize_with = "non_negative")]
    pub weight_decay: f64,
    pub f_star: Option<FStar>,
    pub stop: Stop,
    pub log: Log,
    pub checkpoint: Checkpoint,
    pub device: DeviceChoice,
    pub dtype: Option<Dtype>,
    #[serde(deserialize_with = "small_count")]
    pub threads: Option<usize>,
    pub kernels: Kernels,
    /// Already followed by [`Document`]. Listed so that a misspelling gets its suggestion.
    #[serde(skip_serializing)]
    pub extends: Option<Section>,
    /// Taken out by `train sweep`, and listed for the same reason.
    #[serde(skip_serializing)]
    pub sweep: Option<Section>,
}

impl Spec {
    pub fn read(document: &Document) -> Result<Self> {
        let spec: Self = de::read(&document.root, "")?;
        if spec.extends.is_some() {
            return Err(document.error_at("extends", "works only inside a spec file"));
        }
        if spec.sweep.is_some() {
            return Err(
                document.error_at("sweep", "this is a sweep. Run it with `train sweep --config`")
            );
        }
        if spec.data.as_ref().is_some_and(DataSpec::lacks_path) {
            return Err(document.error_at("data", "`path` is missing. Add the file to read"));
        }
        match (&spec.model, &spec.problem) {
            (Some(_), Some(_)) => Err(document.error_at(
                "problem",
                "a spec has `model` or `problem`, not both. Remove one, or set it to null",
            )),
            (None, None) => Err(document.error_at(
                "model",
                "is missing. Add a network, as in `model: mlp`, or a `problem:` in its place",
            )),
            _ => Ok(spec),
        }
    }

    pub fn to_yaml(&self) -> Result<String> {
        Ok(serde_yaml::to_string(self)?)
    }
}

/// Whose code computes a network's layers in float32 on the CPU.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kernels {
    #[default]
    Auto,
    Libtorch,
}

/// A section that its own module reads from the [`Document`], and then fills in here.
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

fn write_named<T: Serialize, S: Serializer>(section: &T, out: S) -> Result<S::Ok, S::Error> {
    match serde_json::to_value(section).map_err(serde::ser::Error::custom)? {
        Json::Object(variant) => match variant.into_iter().next() {
            Some((name, options)) => named(&name, options).serialize(out),
            None => out.serialize_none(),
        },
        name => json!({ "name": name }).serialize(out),
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum BatchSize {
    Full,
    Samples(usize),
}

impl<'de> Deserialize<'de> for BatchSize {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = String::deserialize(input)?;
        match number::parse_count(&text) {
            _ if names::same(&text, "full") => Ok(Self::Full),
            Ok(samples @ 1..) => Ok(Self::Samples(samples as usize)),
            _ => Err(D::Error::custom(format!(
                "must be `full` or a whole number from 1 up, not {}",
                crate::text::quote(&text)
            ))),
        }
    }
}

impl Serialize for BatchSize {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Full => out.serialize_str("full"),
            Self::Samples(samples) => samples.serialize(out),
        }
    }
}

/// The least value of the objective.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum FStar {
    Auto,
    Known(f64),
}

impl<'de> Deserialize<'de> for FStar {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = String::deserialize(input)?;
        match number::parse_real(&text) {
            _ if names::same(&text, "auto") => Ok(Self::Auto),
            Ok(value) if value.is_finite() => Ok(Self::Known(value)),
            _ => Err(D::Error::custom(format!(
                "must be `auto` or a number, not {}",
                crate::text::quote(&text)
            ))),
        }
    }
}

impl Serialize for FStar {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Auto => out.serialize_str("auto"),
            Self::Known(value) => value.serialize(out),
        }
    }
}

/// The run ends at the first of these that it reaches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub(crate) struct Stop {
    #[serde(deserialize_with = "non_negative")]
    pub epochs: Option<f64>,
    pub steps: Option<u64>,
    pub grad_evals: Option<u64>,
    pub grad_samples: Option<u64>,
    #[serde(deserialize_with = "positive")]
    pub seconds: Option<f64>,
    #[serde(deserialize_with = "non_negative")]
    pub gap: Option<f64>,
    #[serde(deserialize_with = "non_negative")]
    pub grad_norm: Option<f64>,
}

#[derive(Debug, Deserialize, Serialize)]
#[serde(default)]
pub(crate) struct Log {
    /// Steps between rows.
    #[serde(deserialize_with = "positive")]
    pub every: Option<u64>,
    /// Epochs between scores on the test and validation sets.
    #[serde(deserialize_with = "positive")]
    pub test_every: f64,
}

impl Default for Log {
    fn default() -> Self {
        Self { every: None, test_every: 1.0 }
    }
}

#[derive(Debug, Deserialize, Serialize)]
#[serde(default)]
pub(crate) struct Checkpoint {
    #[serde(deserialize_with = "non_negative")]
    pub every_seconds: f64,
}

impl Default for Checkpoint {
    fn default() -> Self {
        Self { every_seconds: 60.0 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Dtype {
    #[serde(alias = "float32")]
    F32,
    #[serde(alias = "float64")]
    F64,
}

impl Dtype {
    pub fn kind(self) -> tch::Kind {
        match self {
            Self::F32 => tch::Kind::Float,
            Self::F64 => tch::Kind::Double,
        }
    }
}

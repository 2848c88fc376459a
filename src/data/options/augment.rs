//! The key `augment` of a set of images.

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize, Serializer};

use crate::io::message::quote;
use crate::yaml::{de, names};

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum Augment {
    #[default]
    Never,
    Always,
    /// From when training without it has stopped improving on the validation set.
    Auto,
}

impl TryFrom<String> for Augment {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match de::parse_flag(&text) {
            Some(true) => Ok(Self::Always),
            Some(false) => Ok(Self::Never),
            None if names::same(&text, "auto") => Ok(Self::Auto),
            None => Err(format!("expected true, false or auto, found {}", quote(&text))),
        }
    }
}

impl Serialize for Augment {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Auto => out.serialize_str("auto"),
            _ => out.serialize_bool(*self == Self::Always),
        }
    }
}

impl JsonSchema for Augment {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Augment".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"anyOf": [{"type": "boolean"}, {"const": "auto"}]})
    }
}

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
    /// Less of it, for a run of few epochs.
    Light,
    /// From when training without it has stopped improving on the validation set.
    Auto,
}

impl Augment {
    pub fn is_from_the_start(self) -> bool {
        matches!(self, Self::Always | Self::Light)
    }
}

impl TryFrom<String> for Augment {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match de::parse_flag(&text) {
            Some(true) => Ok(Self::Always),
            Some(false) => Ok(Self::Never),
            None if names::same(&text, "auto") => Ok(Self::Auto),
            None if names::same(&text, "light") => Ok(Self::Light),
            None => Err(format!("expected true, false, light or auto, found {}", quote(&text))),
        }
    }
}

impl Serialize for Augment {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Auto => out.serialize_str("auto"),
            Self::Light => out.serialize_str("light"),
            _ => out.serialize_bool(*self == Self::Always),
        }
    }
}

impl JsonSchema for Augment {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Augment".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"anyOf": [{"type": "boolean"}, {"enum": ["light", "auto"]}]})
    }
}

//! The option `pretrained`: true, false, or name patterns.

use anyhow::Context;
use serde::Deserializer;

use crate::math::patterns::Patterns;
use crate::rule::prelude::*;
use crate::yaml::de::parse_flag;

type Chooser = Box<dyn Fn(&str) -> bool>;

#[derive(Clone, Serialize, JsonSchema)]
#[serde(untagged)]
pub(crate) enum Pretrained {
    All(bool),
    Pattern(String),
    Patterns(Vec<String>),
}

impl<'de> Deserialize<'de> for Pretrained {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let written = Vec::<String>::deserialize(input)?;
        Ok(match &written[..] {
            // One letter or digit is a module's name.
            [one] => match parse_flag(one).filter(|_| one.len() > 1) {
                Some(flag) => Self::All(flag),
                None => Self::Pattern(one.clone()),
            },
            _ => Self::Patterns(written),
        })
    }
}

impl Pretrained {
    /// Whether the tensor of a name is meant. Each pattern must match one of the `names`.
    pub(super) fn chooser(&self, names: &[String]) -> Result<Chooser> {
        let patterns = match self {
            &Self::All(flag) => return Ok(Box::new(move |_| flag)),
            Self::Pattern(pattern) => std::slice::from_ref(pattern),
            Self::Patterns(patterns) => patterns,
        };
        let patterns = Patterns::new(patterns, names).context("in `pretrained`")?;
        Ok(Box::new(move |name| patterns.choose(name)))
    }
}

//! A rule as a spec names it: what it needs, and how its options become a running rule.

use anyhow::Result;
use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value as Json;

use super::{Setting, StepRule};
use crate::yaml::node::Node;
use crate::yaml::{de, schema_of};

/// The batches that a rule can work on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Batches {
    /// The spec's `batch_size`, whatever it is.
    Any,
    /// Only the full batch, with no augmentation or dropout.
    Full,
    /// The rule picks each batch's size.
    Own,
}

/// What a rule makes of parameter groups.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Groups {
    /// It sees the weights as one vector.
    Refused,
    /// It steps each tensor on its own, so each group can have a rule to itself.
    Apart,
    /// It reads them from its [`Setting`], and takes each `lr` as a factor on its own step.
    Factors,
}

type Build = dyn Fn(&Node, &Setting) -> Result<(Box<dyn StepRule>, Json)>;

/// A rule as a spec names it: how its options are read, what it needs, and how it is built.
///
/// `examples/own_rule.rs` defines one, and runs it from a spec.
pub struct Rule {
    pub(crate) name: &'static str,
    pub(crate) summary: &'static str,
    pub(crate) batches: Batches,
    pub(crate) handles_penalty: bool,
    pub(crate) needs_f_star: bool,
    pub(crate) decays_weights: bool,
    pub(crate) groups: Groups,
    pub(crate) when_diverging: &'static str,
    pub(crate) schema: fn() -> schemars::Schema,
    pub(super) read: fn(&Node) -> Result<Json>,
    pub(super) build: Box<Build>,
}

impl Rule {
    /// A rule that takes any batches and no penalty.
    ///
    /// `Options` is a struct of the keys under `rule:`, whose doc comments `train list rules` shows.
    /// `build` may fill in the options whose defaults depend on the setting, and `config.yaml` then
    /// records them. Its error is shown as a fault in the spec.
    pub fn new<Options>(
        name: &'static str,
        summary: &'static str,
        build: fn(&mut Options, &Setting) -> Result<Box<dyn StepRule>>,
    ) -> Self
    where
        Options: DeserializeOwned + Serialize + JsonSchema + 'static,
    {
        Self {
            name,
            summary,
            batches: Batches::Any,
            handles_penalty: false,
            needs_f_star: false,
            decays_weights: false,
            groups: Groups::Refused,
            when_diverging: "the step is too long. Lower rule.step_size, or use adgd, which sets \
                             its own",
            schema: schema_of::<Options>,
            read: |node| Ok(serde_json::to_value(de::read::<Options>(node, "rule")?)?),
            build: Box::new(move |node, setting| {
                let mut options = de::read(node, "rule")?;
                let rule = build(&mut options, setting)?;
                Ok((rule, serde_json::to_value(options)?))
            }),
        }
    }

    /// Runs with other batches are then refused before they start.
    pub fn batches(self, batches: Batches) -> Self {
        Self { batches, ..self }
    }

    /// Says that the rule takes proximal steps, and so may be given a penalty or a constraint.
    pub fn handles_penalty(self) -> Self {
        Self { handles_penalty: true, ..self }
    }

    /// Says that a spec must give `f_star`.
    pub fn needs_f_star(self) -> Self {
        Self { needs_f_star: true, ..self }
    }

    /// Says that the rule applies `weight_decay` itself, so the objective leaves it out.
    pub fn decays_weights(self) -> Self {
        Self { decays_weights: true, ..self }
    }

    pub(super) fn takes_groups(self) -> Self {
        Self { groups: Groups::Apart, ..self }
    }

    pub(super) fn takes_factors(self) -> Self {
        Self { groups: Groups::Factors, ..self }
    }

    /// The likely cause of a divergence and its fix, for the error message.
    pub fn when_diverging(self, when_diverging: &'static str) -> Self {
        Self { when_diverging, ..self }
    }
}

//! The rules a spec can name: what each needs, and how its options become a running rule.

use anyhow::{Result, bail};
use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value as Json;

use super::{Setting, StepRule};
use crate::yaml::node::{Node, Value};
use crate::yaml::{self, Document, de, names, schema_of};

const DEFAULT_RULE: &str = "auto";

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
    pub(crate) when_diverging: &'static str,
    pub(crate) schema: fn() -> schemars::Schema,
    read: fn(&Node) -> Result<Json>,
    build: Box<Build>,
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

    /// The likely cause of a divergence and its mend, for the error message.
    pub fn when_diverging(self, when_diverging: &'static str) -> Self {
        Self { when_diverging, ..self }
    }
}

/// The rules that a spec can name. The default holds all that are built in.
pub struct Registry {
    rules: Vec<Rule>,
}

/// The rule that a spec names, with options that are known to parse.
pub(crate) struct Choice<'a> {
    pub rule: &'a Rule,
    /// The spec's `rule:` section, with the defaults that need no setting.
    pub section: Json,
    options: Node,
    registry: &'a Registry,
}

impl Registry {
    pub(super) fn new(rules: Vec<Rule>) -> Self {
        Self { rules }
    }

    /// Adds a rule. It replaces one of the same name, so no later built-in rule can displace it.
    #[must_use]
    pub fn with(mut self, rule: Rule) -> Self {
        self.rules.retain(|other| !names::same(other.name, rule.name));
        self.rules.push(rule);
        self
    }

    pub(crate) fn rules(&self) -> &[Rule] {
        &self.rules
    }

    pub(crate) fn choose(&self, document: &Document) -> Result<Choice<'_>> {
        let empty = Node::new(Value::Map(Vec::new()), document.root.origin.clone());
        let mut options = document.root.get("rule").cloned().unwrap_or(empty);
        if !matches!(options.value, Value::Map(_)) {
            let found = options.describe();
            let message = format!("expected a name or {{name: ..., options}}, found {found}");
            bail!(document.error_at("rule", message));
        }
        let name = match options.remove("name") {
            Some(name) => de::read(&name, "rule.name")?,
            None => match options.entries() {
                [] => DEFAULT_RULE.to_string(),
                [(key, value), ..] => {
                    let message = format!(
                        "the spec names no rule, and {DEFAULT_RULE} has no option {}. Add \
                         rule.name, such as adgd or sgd",
                        crate::text::quote(key)
                    );
                    bail!(de::Error::at(value, "rule", message))
                }
            },
        };
        let valid: Vec<_> = self.rules.iter().map(|rule| rule.name).collect();
        let index = names::find("rule", &name, &valid);
        let rule = &self.rules[index.map_err(|message| document.error_at("rule.name", message))?];
        let section = yaml::named(rule.name, (rule.read)(&options)?);
        if rule.needs_f_star && document.root.get("f_star").is_none() {
            bail!(document.error_at("rule", super::setting::MISSING_F_STAR));
        }
        Ok(Choice { rule, section, options, registry: self })
    }
}

impl Choice<'_> {
    /// Refuses an objective that the rule can't handle, naming the rules that can.
    pub fn check_handles(&self, is_deterministic: bool, has_penalty: bool) -> Result<()> {
        let takes_batches = |rule: &Rule| is_deterministic || rule.batches != Batches::Full;
        let takes_penalty = |rule: &Rule| !has_penalty || rule.handles_penalty;
        let complaint = if !takes_penalty(self.rule) {
            "has no proximal step, which this problem's penalty or constraint needs. Use"
        } else if !takes_batches(self.rule) {
            "can't take mini-batches. Set `batch_size: full`, with no augmentation or dropout, or \
             use"
        } else {
            return Ok(());
        };
        let able = self.registry.rules.iter().filter(|r| takes_batches(r) && takes_penalty(r));
        let able = Vec::from_iter(able.map(|rule| rule.name));
        bail!("{} {complaint} one of: {}", self.rule.name, able.join(", "))
    }

    /// The running rule, and the spec's `rule:` section with every default filled in.
    pub fn build(&self, setting: &Setting) -> Result<(Box<dyn StepRule>, Json)> {
        let (rule, options) = (self.rule.build)(&self.options, setting)?;
        Ok((rule, yaml::named(self.rule.name, options)))
    }
}

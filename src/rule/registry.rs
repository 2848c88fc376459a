//! The rules a spec can name: what each needs, and how its options become a running rule.

use anyhow::{Result, bail};
use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value as Json;
use tch::Tensor;

use super::StepRule;
use crate::spec::node::{Node, Value};
use crate::spec::{self, Document, de, names};

const DEFAULT_RULE: &str = "adgd";

/// What a rule may know about the run when it is built.
pub(crate) struct Setting {
    pub start: Tensor,
    /// Whether every batch is the same function.
    pub is_deterministic: bool,
    /// The steps that the run is planned to take, where `stop` tells.
    pub total_steps: Option<u64>,
    pub weight_decay: f64,
}

impl Setting {
    pub fn start(&self) -> Tensor {
        self.start.shallow_clone()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Batches {
    /// The spec's `batch_size`, whatever it is.
    Any,
    /// The rule picks each batch's size.
    Own,
}

type Build = dyn Fn(&Node, &Setting) -> Result<(Box<dyn StepRule>, Json)>;

/// One entry of the registry.
pub(crate) struct Rule {
    pub name: &'static str,
    pub summary: &'static str,
    pub batches: Batches,
    /// The rule applies `weight_decay` itself, so the objective must not.
    pub decays_weights: bool,
    /// The likely cause of a divergence, and the mend.
    pub when_diverging: &'static str,
    pub schema: fn() -> schemars::Schema,
    read: fn(&Node) -> Result<Json>,
    build: Box<Build>,
}

impl Rule {
    /// `build` fills in the options whose defaults depend on the setting.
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
            decays_weights: false,
            when_diverging: "the step is too long. Lower rule.step_size, or use adgd, which sets \
                             its own",
            schema: || schemars::schema_for!(Options),
            read: |node| Ok(serde_json::to_value(de::read::<Options>(node, "rule")?)?),
            build: Box::new(move |node, setting| {
                let mut options = de::read(node, "rule")?;
                let rule = build(&mut options, setting)?;
                Ok((rule, serde_json::to_value(options)?))
            }),
        }
    }

    pub fn batches(self, batches: Batches) -> Self {
        Self { batches, ..self }
    }

    pub fn decays_weights(self) -> Self {
        Self { decays_weights: true, ..self }
    }

    pub fn when_diverging(self, when_diverging: &'static str) -> Self {
        Self { when_diverging, ..self }
    }
}

pub(crate) struct Registry {
    rules: Vec<Rule>,
}

/// The rule that a spec names, with options that are known to parse.
pub(crate) struct Choice<'a> {
    pub rule: &'a Rule,
    /// The spec's `rule:` section, with the defaults that need no setting.
    pub section: Json,
    options: Node,
}

impl Registry {
    pub(super) fn new(rules: Vec<Rule>) -> Self {
        Self { rules }
    }

    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    pub fn choose(&self, document: &Document) -> Result<Choice<'_>> {
        let empty = Node::new(Value::Map(Vec::new()), document.root.origin.clone());
        let mut options = document.root.get("rule").cloned().unwrap_or(empty);
        if !matches!(options.value, Value::Map(_)) {
            let found = options.describe();
            let message = format!("expected a name or {{name: ..., options}}, found {found}");
            bail!(document.error_at("rule", message));
        }
        let name = match options.remove("name") {
            Some(name) => de::read(&name, "rule.name")?,
            None => DEFAULT_RULE.to_string(),
        };
        let valid: Vec<_> = self.rules.iter().map(|rule| rule.name).collect();
        let index = names::find("rule", &name, &valid);
        let rule = &self.rules[index.map_err(|message| document.error_at("rule.name", message))?];
        Ok(Choice { rule, section: spec::named(rule.name, (rule.read)(&options)?), options })
    }
}

impl Choice<'_> {
    /// The running rule, and the spec's `rule:` section with every default filled in.
    pub fn build(&self, setting: &Setting) -> Result<(Box<dyn StepRule>, Json)> {
        let (rule, options) = (self.rule.build)(&self.options, setting)?;
        Ok((rule, spec::named(self.rule.name, options)))
    }
}

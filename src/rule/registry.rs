//! The rules that a spec can name, and choosing one of them.

use anyhow::{Result, bail};
use serde_json::Value as Json;

use super::definition::Groups;
use super::grouped::Grouped;
use super::{Batches, Rule, Setting, StepRule, methods};
use crate::yaml::node::{Node, Value};
use crate::yaml::{self, Document, de, names};

const DEFAULT_RULE: &str = "auto";
const DEFAULT_RULES_OPTIONS: [&str; 4] = ["method", "pretrained", "schedule", "_methods"];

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

impl Default for Registry {
    fn default() -> Self {
        Self { rules: methods::all() }
    }
}

impl Registry {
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
            None => {
                match options
                    .entries()
                    .iter()
                    .find(|(key, _)| !DEFAULT_RULES_OPTIONS.contains(&&**key))
                {
                    None => DEFAULT_RULE.to_string(),
                    Some((key, value)) => {
                        let message = format!(
                            "the spec names no rule, and {DEFAULT_RULE} has no option {}. Add \
                         rule.name, such as adgd or sgd",
                            crate::io::message::quote(key)
                        );
                        bail!(de::Error::at(value, "rule", message))
                    }
                }
            }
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

    /// Whether the rule applies `weight_decay` itself. `section` must have what `auto` chose.
    pub fn decays_weights(&self, section: &Json, is_network: bool, has_groups: bool) -> bool {
        let is_layerwise = self.rule.groups == Groups::Factors
            && ["name", "method"].iter().any(|key| section[key] == methods::layerwise::NAME);
        self.rule.decays_weights || has_groups || (is_layerwise && is_network)
    }

    /// The running rule, and the spec's `rule:` section with every default filled in.
    pub fn build(&self, setting: &Setting) -> Result<(Box<dyn StepRule>, Json)> {
        let (rule, options) = (self.rule.build)(&self.options, setting)?;
        let section = yaml::named(self.rule.name, options.clone());
        match self.rule.groups {
            _ if setting.groups.is_empty() => Ok((rule, section)),
            Groups::Factors => Ok((rule, section)),
            Groups::Apart => {
                drop(rule);
                let build = |options: &Json, setting: &Setting| {
                    let options = yaml::parse(&options.to_string(), &self.options.origin)?;
                    Ok((self.rule.build)(&options, setting)?.0)
                };
                let grouped = Grouped::new(&options, setting, self.rule.decays_weights, build)?;
                Ok((Box::new(grouped), section))
            }
            Groups::Refused => {
                let able = self.registry.rules.iter().filter(|rule| rule.groups != Groups::Refused);
                bail!(
                    "{} steps all the weights as one vector, so it takes no parameter groups. Use \
                     one of: {}",
                    self.rule.name,
                    Vec::from_iter(able.map(|rule| rule.name)).join(", ")
                )
            }
        }
    }
}

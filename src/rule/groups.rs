//! Parameter groups: tensors that have a step and a weight decay of their own.

use anyhow::{Context, Result};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};

use crate::math::layout::NamedParameter;
use crate::math::patterns::Patterns;
use crate::yaml::number::non_negative;

/// Tensors that have an `lr` or a `weight_decay` of their own. Where several groups set one of
/// those for a tensor, the last decides.
///
/// ```
/// use autostep::{Method, ParamGroup};
///
/// let method = Method::new("auto")
///     .weight_decay(0.01)
///     .param_group(ParamGroup::new(&["*.bias"]).weight_decay(0.0))
///     .param_group(ParamGroup::new(&["encoder"]).lr(0.5));
/// ```
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[schemars(description = "Weights that have an lr or a weight_decay of their own")]
pub struct ParamGroup {
    /// Patterns for its weights, as in ["*.bias", fc]
    params: Vec<String>,
    /// For auto, a factor on its own step; for adamw, sgd and their kin, the learning rate
    #[serde(default, deserialize_with = "non_negative", skip_serializing_if = "Option::is_none")]
    lr: Option<f64>,
    /// If unset, the run's
    #[serde(default, deserialize_with = "non_negative", skip_serializing_if = "Option::is_none")]
    weight_decay: Option<f64>,
}

impl ParamGroup {
    /// Each pattern is a variable's or a module's name, and may have wildcards.
    pub fn new(patterns: &[&str]) -> Self {
        let params = patterns.iter().map(|&pattern| pattern.into()).collect();
        Self { params, lr: None, weight_decay: None }
    }

    /// For `auto`, a factor on its own step. For `adamw`, `sgd` and their kin, the learning rate.
    pub fn lr(self, lr: f64) -> Self {
        Self { lr: Some(lr), ..self }
    }

    /// In place of the method's.
    pub fn weight_decay(self, weight_decay: f64) -> Self {
        Self { weight_decay: Some(weight_decay), ..self }
    }
}

/// A group as a rule gets it. Each tensor is in exactly one.
#[derive(Clone, Debug, Deserialize)]
pub struct Group {
    /// Places in the list of parameters, in order.
    pub(crate) members: Vec<usize>,
    pub(crate) lr: Option<f64>,
    pub(crate) weight_decay: f64,
    /// What a caller's scheduler has multiplied `lr` by.
    pub(crate) schedule_factor: f64,
    /// Further options of the rule.
    pub(crate) options: Map<String, Json>,
}

impl Group {
    /// For the Python package, which has its own way to choose tensors.
    pub fn list_from_json(text: &str) -> Result<Vec<Self>> {
        Ok(serde_json::from_str(text)?)
    }

    /// So many tensors, with nothing of their own.
    pub(crate) fn of_all(count: usize, weight_decay: f64) -> Self {
        let members = (0..count).collect();
        Self { members, lr: None, weight_decay, schedule_factor: 1.0, options: Map::new() }
    }

    /// One for each set of `written` groups that some tensors are in. With none written, none.
    pub(crate) fn resolve(
        written: &[ParamGroup],
        parameters: &[NamedParameter],
        weight_decay: f64,
    ) -> Result<Vec<Self>> {
        let names = Vec::from_iter(parameters.iter().map(|one| one.name().to_string()));
        let patterns = written.iter().map(|group| Patterns::new(&group.params, &names));
        let patterns = patterns.collect::<Result<Vec<_>>>().context("in `params`")?;
        let mut groups: Vec<(Vec<usize>, Self)> = Vec::new();
        for (place, name) in names.iter().enumerate().filter(|_| !written.is_empty()) {
            let chosen = Vec::from_iter((0..written.len()).filter(|&i| patterns[i].choose(name)));
            if let Some((_, group)) = groups.iter_mut().find(|(others, _)| *others == chosen) {
                group.members.push(place);
                continue;
            }
            let last = |key: fn(&ParamGroup) -> Option<f64>| {
                chosen.iter().rev().find_map(|&index| key(&written[index]))
            };
            let group = Self {
                members: vec![place],
                lr: last(|group| group.lr),
                ..Self::of_all(0, last(|group| group.weight_decay).unwrap_or(weight_decay))
            };
            groups.push((chosen, group));
        }
        Ok(groups.into_iter().map(|(_, group)| group).collect())
    }
}

//! A rule with its options, and what it may know of the run.

use anyhow::{Result, ensure};
use serde_json::Value as Json;
use tch::{Kind, Tensor};

use super::decay::Decay;
use crate::device::precision::Precision;
use crate::math::layout::{NamedParameter, Role};
use crate::rule::{Batches, Group, LearningRates, ParamGroup, Registry, Setting, StepRule};
use crate::yaml::{Document, Override};

/// Which rule [`Optimizer`](crate::Optimizer) or [`minimize`](crate::minimize) uses. Both also
/// take the rule's text alone.
///
/// ```
/// use autostep::Method;
///
/// let method = Method::new("{name: adam, lr: 0.01, schedule: cosine}").steps(5000);
/// ```
pub struct Method {
    pub(super) rule: String,
    /// If it is not the default one.
    pub(super) registry: Option<Registry>,
    pub(super) batch_size: Option<usize>,
    knows_batch_size: bool,
    pub(super) steps: Option<u64>,
    pub(super) tolerance: f64,
    f_star: Option<f64>,
    weight_decay: f64,
    param_groups: Vec<ParamGroup>,
    pub(super) embeddings: Vec<String>,
}

/// What an optimizer knows of the network that it trains.
#[derive(Default)]
pub struct Network {
    /// The names, shapes and roles of what lies in the flat vector.
    pub tensors: Vec<(String, Vec<i64>, Role)>,
    /// The matrices that are not trained.
    pub frozen: Vec<(String, Tensor)>,
    /// In place of the method's own.
    pub groups: Vec<Group>,
    /// Whether it is computed in 16 bits.
    pub is_low_precision: bool,
}

pub(super) struct Built {
    pub rule: Box<dyn StepRule>,
    /// The rule's name and options, with the defaults filled in.
    pub section: Json,
    /// What the rule doesn't apply itself.
    pub decay: Decay,
    pub learning_rates: LearningRates,
}

impl From<&str> for Method {
    fn from(rule: &str) -> Self {
        Self::new(rule)
    }
}

impl Method {
    /// `rule` is what a spec has after `rule:`, as in `adgd` or `{name: adgd, gamma: 0.1}`.
    pub fn new(rule: &str) -> Self {
        Self {
            rule: rule.into(),
            registry: None,
            batch_size: Some(128),
            knows_batch_size: false,
            steps: None,
            tolerance: 1e-8,
            f_star: None,
            weight_decay: 0.0,
            param_groups: Vec::new(),
            embeddings: Vec::new(),
        }
    }

    /// The samples in each of an optimizer's batches, which `auto` scales the steps of new
    /// weights by. It does well without.
    pub fn batch_size(self, samples: usize) -> Self {
        Self { batch_size: Some(samples.max(1)), knows_batch_size: true, ..self }
    }

    /// Says that an optimizer's closure is the same function at every step, as many rules need.
    pub fn full_batch(self) -> Self {
        Self { batch_size: None, ..self }
    }

    /// The steps that a schedule spans, and the most that `minimize` takes: there 1,000 unless set.
    pub fn steps(self, steps: u64) -> Self {
        Self { steps: Some(steps), ..self }
    }

    /// The gradient's norm at which `minimize` stops: 1e-8 unless set.
    pub fn tolerance(self, tolerance: f64) -> Self {
        Self { tolerance, ..self }
    }

    /// The least value of the loss, for the rules that need it.
    pub fn f_star(self, f_star: f64) -> Self {
        Self { f_star: Some(f_star), ..self }
    }

    /// Adds (`weight_decay`/2)‖x‖² to the loss that the rule sees, unless the rule applies it
    /// itself, as `adamw` does, and `auto` on mini-batches: 0 unless set.
    pub fn weight_decay(self, weight_decay: f64) -> Self {
        Self { weight_decay, ..self }
    }

    /// Adds a group of an optimizer's variables that have an `lr` or a `weight_decay` of their own.
    pub fn param_group(mut self, group: ParamGroup) -> Self {
        self.param_groups.push(group);
        self
    }

    /// Names an optimizer's embedding tables, which a `VarStore` can't tell from matrices. Each is a
    /// variable's or a module's name, and may have wildcards.
    pub fn embeddings(self, names: &[&str]) -> Self {
        Self { embeddings: names.iter().map(|&name| name.into()).collect(), ..self }
    }

    /// The rules to look the name up in, if it is one of your own.
    pub fn registry(self, registry: Registry) -> Self {
        Self { registry: Some(registry), ..self }
    }

    /// With no `network`, `start` is one vector.
    pub(super) fn build(&self, start: Tensor, network: Option<Network>) -> Result<Built> {
        let (is_network, weight_decay) = (network.is_some(), self.weight_decay);
        let Network { tensors, frozen, mut groups, is_low_precision } = network.unwrap_or_default();
        let parameters =
            if is_network { NamedParameter::list(tensors) } else { NamedParameter::whole(&start) };
        groups.extend(Group::resolve(&self.param_groups, &parameters, weight_decay)?);
        let of_groups = groups.iter().flat_map(|group| {
            [
                ("weight_decay", group.weight_decay),
                ("lr", group.lr.unwrap_or(0.0) * group.schedule_factor),
            ]
        });
        for (key, value) in of_groups.chain([("weight_decay", weight_decay)]) {
            ensure!(
                (0.0..f64::INFINITY).contains(&value),
                "`{key}` must be 0 or more, and is {value}"
            );
        }
        ensure!(
            matches!(start.kind(), Kind::Float | Kind::Double) && start.numel() > 0,
            "the rules need some numbers in Float or Double, and were given {} in {:?}",
            start.numel(),
            start.kind()
        );
        crate::device::mkl::warm_up();
        let f_star = self.f_star.map(|value| ("f_star", value.to_string()));
        let settings = [("rule", self.rule.clone())].into_iter().chain(f_star);
        let document = Document::of_settings(
            settings.map(|(key, value)| Override { key: key.into(), value }),
        )?;
        let built_in = Registry::default();
        let choice = self.registry.as_ref().unwrap_or(&built_in).choose(&document)?;
        let is_deterministic = self.batch_size.is_none();
        let name = choice.rule.name;
        ensure!(
            is_deterministic || choice.rule.batches == Batches::Any,
            "{name} can't take the batches that it is given. If the loss is the same function at \
             every step, say so with Method::full_batch. Otherwise use adgd or auto"
        );
        let setting = Setting {
            frozen,
            groups,
            is_network,
            knows_batch_size: self.knows_batch_size,
            is_deterministic,
            total_steps: self.steps,
            weight_decay,
            f_star: self.f_star,
            precision: if is_low_precision { Precision::Bf16 } else { Precision::F32 },
            ..Setting::new(start, parameters)
        };
        let (rule, section) = choice.build(&setting)?;
        let decays_weights =
            choice.decays_weights(&section, is_network, !setting.groups.is_empty());
        let decay = Decay(if decays_weights { 0.0 } else { weight_decay });
        Ok(Built { rule, section, decay, learning_rates: setting.learning_rates })
    }
}

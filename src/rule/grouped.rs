//! Parameter groups as PyTorch has them: one rule for each group, all stepping on one gradient.

use anyhow::{Context, Result};
use serde_json::Value as Json;
use tch::Tensor;

use super::parts::clipping::Clipping;
use super::{Group, Outcome, Queries, Setting, Step, StepRule};
use crate::io::state::State;
use crate::math::layout::NamedParameter;
use crate::math::vector::FlatVector;
use crate::objective::{Closure, Counts, Draw, Objective};

/// The option that must act on the whole gradient.
const CLIP_NORM: &str = "clip_norm";

pub(super) struct Grouped {
    parts: Vec<Part>,
    clipping: Clipping,
    /// The parts' iterates, put together. A caller may edit these.
    iterates: Vec<Tensor>,
    output: Tensor,
}

struct Part {
    members: Vec<NamedParameter>,
    rule: Box<dyn StepRule>,
    /// What the rule doesn't apply itself.
    weight_decay: f64,
}

impl Part {
    fn gather(members: &[NamedParameter], flat: &Tensor) -> Tensor {
        Tensor::cat(&Vec::from_iter(members.iter().map(|one| one.entries(flat))), 0)
    }

    fn scatter(&self, own: &Tensor, flat: &Tensor) {
        let sizes = Vec::from_iter(self.members.iter().map(NamedParameter::numel));
        for (member, piece) in self.members.iter().zip(own.split_with_sizes(sizes, 0)) {
            member.entries(flat).copy_(&piece);
        }
    }
}

impl Grouped {
    /// `build` makes a rule from a `section` like this one, which has every default filled in.
    pub fn new(
        section: &Json,
        setting: &Setting,
        decays_weights: bool,
        build: impl Fn(&Json, &Setting) -> Result<Box<dyn StepRule>>,
    ) -> Result<Self> {
        let part = |group: &Group| {
            let members = Vec::from_iter(group.members.iter().map(|&at| &setting.parameters[at]));
            let own = members.iter().map(|one| (one.name().into(), one.shape().into(), one.role()));
            let parameters = NamedParameter::list(own);
            let members = Vec::from_iter(members.into_iter().cloned());
            let mut options = section.as_object().cloned().unwrap_or_default();
            options.extend(group.options.clone());
            options.remove(CLIP_NORM);
            // A warm-up may start from 0, which no rule takes.
            options
                .extend(group.lr.map(|lr| ("step_size".into(), lr.max(f64::MIN_POSITIVE).into())));
            let setting = Setting {
                other_names: setting.names(),
                learning_rates: setting.learning_rates.clone(),
                total_steps: setting.total_steps,
                weight_decay: group.weight_decay,
                ..Setting::new(Part::gather(&members, &setting.start), parameters)
            };
            let rule = build(&options.into(), &setting)
                .with_context(|| format!("in the group of `{}`", members[0].name()))?;
            let weight_decay = if decays_weights { 0.0 } else { group.weight_decay };
            Ok(Part { members, rule, weight_decay })
        };
        let mut grouped = Self {
            parts: setting.groups.iter().map(part).collect::<Result<_>>()?,
            clipping: Clipping { max_norm: section[CLIP_NORM].as_f64(), weight_decay: 0.0 },
            iterates: Vec::new(),
            output: setting.start(),
        };
        grouped.put_together();
        Ok(grouped)
    }

    fn put_together(&mut self) {
        self.iterates.clear();
        for part in &mut self.parts {
            for (index, own) in part.rule.iterates().iter().enumerate() {
                if index == self.iterates.len() {
                    self.iterates.push(self.output.empty_like());
                }
                part.scatter(own, &self.iterates[index]);
                if own.data_ptr() == part.rule.output().data_ptr() {
                    self.output = self.iterates[index].shallow_clone();
                }
            }
        }
    }

    fn hand_out_edits(&mut self) {
        for part in &mut self.parts {
            for (own, whole) in part.rule.iterates().iter_mut().zip(&self.iterates) {
                own.copy_(&Part::gather(&part.members, whole));
            }
        }
    }
}

impl StepRule for Grouped {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let batch = objective.draw(Draw::Next);
        let (_, gradient) = objective.deferred_gradient(&batch, &self.iterates[0])?;
        let gradient = self.clipping.apply(gradient, &self.iterates[0]);
        self.hand_out_edits();
        let mut steps = Vec::new();
        for Part { members, rule, weight_decay } in &mut self.parts {
            steps.push(rule.step(&mut Closure {
                evaluate: &mut |x, _| {
                    Ok((0.0, Some(Part::gather(members, &gradient).plus(*weight_decay, x))))
                },
                batch_size: Some(batch.size()),
                counts: &mut Counts::default(),
            })?);
        }
        self.put_together();
        // The first group's report, as PyTorch's loggers show.
        let diverged = steps.iter().position(|step| step.outcome == Outcome::Diverged);
        Ok(steps.swap_remove(diverged.unwrap_or(0)))
    }

    fn output(&self) -> &Tensor {
        &self.output
    }

    fn is_output_apart(&self) -> bool {
        self.parts[0].rule.is_output_apart()
    }

    fn queries(&self) -> Queries {
        Queries::Gradient
    }

    fn iterates(&mut self) -> Vec<Tensor> {
        self.iterates.iter().map(Tensor::shallow_clone).collect()
    }

    fn state(&mut self, state: &mut State) {
        self.hand_out_edits();
        for (index, part) in self.parts.iter_mut().enumerate() {
            state.group(&format!("group.{index}"), |state| part.rule.state(state));
        }
        self.put_together();
    }
}

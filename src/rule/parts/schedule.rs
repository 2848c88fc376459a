//! A step size that changes by the clock: a linear warm-up, then a decay.

use std::f64::consts::PI;

use anyhow::{Context, Result, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::io::state::State;
use crate::rule::{LearningRate, Setting};
use crate::yaml::number::positive;
use crate::yaml::options;

options! {
    /// How the step size changes over the run
    #[derive(Copy)]
    pub(crate) struct Schedule {
        /// The decay
        name: Decay = Decay::Constant;
        /// Steps of linear warm-up before the decay
        warmup: u64 = 0;
        /// The length of the schedule with its warm-up; if unset, of the run
        steps: Option<u64>, "positive";
        /// For `step`, the steps between cuts; if unset, a third of the decay
        every: Option<u64>, "positive";
        /// For `step`, what each cut multiplies by
        factor: f64 = 0.1, "positive";
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Decay {
    Constant,
    Cosine,
    Linear,
    Step,
    InverseSqrt,
    Inverse,
}

impl Schedule {
    pub fn start(self, peak: f64, setting: &Setting) -> Result<StepSizes> {
        let needs_length = match self.name {
            Decay::Cosine | Decay::Linear => true,
            Decay::Step => self.every.is_none(),
            Decay::Constant | Decay::InverseSqrt | Decay::Inverse => false,
        };
        ensure!(
            self.name == Decay::Step || self.every.is_none(),
            "`schedule.every` is for the `step` schedule. Remove it, or set `schedule.name`"
        );
        let length = self.steps.or(setting.total_steps).or((!needs_length).then_some(0)).context(
            "this schedule must know the run's length. Set stop.epochs, stop.steps or \
             rule.schedule.steps",
        )?;
        let decay_steps = length.saturating_sub(self.warmup).max(1);
        let peak = setting.learning_rates.add(peak);
        Ok(StepSizes { schedule: self, peak, decay_steps, taken: 0 })
    }
}

pub(crate) struct StepSizes {
    schedule: Schedule,
    peak: LearningRate,
    decay_steps: u64,
    taken: u64,
}

impl StepSizes {
    /// The size of the next step.
    pub fn advance(&mut self) -> f64 {
        let Schedule { name, warmup, every, factor, .. } = self.schedule;
        self.taken += 1;
        let Some(t) = (self.taken - 1).checked_sub(warmup) else {
            return self.peak() * self.taken as f64 / warmup as f64;
        };
        let progress = (t as f64 / self.decay_steps as f64).min(1.0);
        let share = match name {
            Decay::Constant => 1.0,
            Decay::Cosine => (1.0 + (PI * progress).cos()) / 2.0,
            Decay::Linear => 1.0 - progress,
            Decay::Step => factor.powf((t / every.unwrap_or(self.decay_steps.div_ceil(3))) as f64),
            Decay::InverseSqrt => 1.0 / (t as f64 + 1.0).sqrt(),
            Decay::Inverse => 1.0 / (t as f64 + 1.0),
        };
        self.peak() * share
    }

    pub fn peak(&self) -> f64 {
        self.peak.get()
    }

    /// How many sizes have been handed out.
    pub fn taken(&self) -> f64 {
        self.taken as f64
    }

    pub fn state(&mut self, state: &mut State) {
        state.field("steps", &mut self.taken);
    }
}

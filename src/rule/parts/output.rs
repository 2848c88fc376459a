//! Output points other than the last iterate.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tch::Tensor;

use super::averaging::polynomial_weight;
use crate::io::state::State;

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Output {
    Last,
    Average,
    SmallestGradient,
}

pub(crate) struct OutputPoint {
    kind: Output,
    /// `None` while the last iterate serves.
    point: Option<Tensor>,
    steps: u64,
    smallest_gradient: f64,
}

impl OutputPoint {
    pub fn new(kind: Output) -> Self {
        Self { kind, point: None, steps: 0, smallest_gradient: f64::INFINITY }
    }

    /// Takes in a step from `old`, where the batch gradient had norm `gradient_norm`, to `new`.
    pub fn update(&mut self, old: &Tensor, gradient_norm: f64, new: &Tensor) {
        self.steps += 1;
        match self.kind {
            Output::Average => {
                self.point = Some(self.or(new).lerp(new, polynomial_weight(self.steps, 0.0)));
            }
            Output::SmallestGradient if gradient_norm < self.smallest_gradient => {
                self.smallest_gradient = gradient_norm;
                self.point = Some(old.shallow_clone());
            }
            Output::Last | Output::SmallestGradient => {}
        }
    }

    pub fn or<'a>(&'a self, last: &'a Tensor) -> &'a Tensor {
        self.point.as_ref().unwrap_or(last)
    }

    pub fn state(&mut self, state: &mut State) {
        state.field("output", &mut self.point);
        state.field("output_steps", &mut self.steps);
        state.field("smallest_gradient", &mut self.smallest_gradient);
    }
}

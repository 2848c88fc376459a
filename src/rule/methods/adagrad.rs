//! Adagrad (Duchi, Hazan and Singer), as `torch.optim.Adagrad`.
//!
//! ```text
//! v ← v + g²     x ← x − s/(1 + (t − 1)·lr_decay) · g/(√v + eps)
//! ```

use crate::rule::parts::clipping::Clipping;
use crate::rule::parts::schedule::{Schedule, StepSizes};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("adagrad", "torch.optim.Adagrad", build).takes_groups()
}

options! {
    #[derive(Copy)]
    struct Options {
        /// The learning rate
        step_size: f64 = 1e-2, "positive";
        /// Divides step t by 1 + (t − 1)·lr_decay
        lr_decay: f64 = 0.0, "non_negative";
        /// Where the sum of squares starts
        initial_accumulator_value: f64 = 0.0, "non_negative";
        /// Added to the denominator
        eps: f64 = 1e-10, "positive";
        schedule: Schedule;
        /// The longest gradient; a longer one is scaled down to it
        #[serde(skip_serializing_if = "Option::is_none")]
        clip_norm: Option<f64>, "positive";
    }
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    Ok(Box::new(Adagrad {
        options: *options,
        clipping: Clipping { max_norm: options.clip_norm, weight_decay: setting.weight_decay },
        step_sizes: options.schedule.start(options.step_size, setting)?,
        x: setting.start(),
        squares: setting.start.zeros_like() + options.initial_accumulator_value,
    }))
}

struct Adagrad {
    options: Options,
    clipping: Clipping,
    step_sizes: StepSizes,
    x: Tensor,
    squares: Tensor,
}

impl StepRule for Adagrad {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let batch = objective.draw(Draw::Next);
        let (_, gradient) = objective.deferred_gradient(&batch, &self.x)?;
        let gradient = self.clipping.apply(gradient, &self.x);
        let slowing = 1.0 + self.step_sizes.taken() * self.options.lr_decay;
        let step_size = self.step_sizes.advance() / slowing;
        let eps = self.options.eps;
        ([self.x], []) = fused!([&self.x, &gradient], [&mut self.squares], |[x, g], [v]| {
            *v = &*v + g.square();
            ([x.plus(-step_size, &(g / (v.sqrt() + eps)))], [])
        });
        Ok(Step::taken().with("step_size", step_size))
    }

    fn output(&self) -> &Tensor {
        &self.x
    }

    fn queries(&self) -> Queries {
        Queries::Gradient
    }

    fn state(&mut self, state: &mut State) {
        state.field("x", &mut self.x);
        state.field("squares", &mut self.squares);
        self.step_sizes.state(state);
    }
}

//! Adam (Kingma and Ba) and AdamW (Loshchilov and Hutter), as in `torch.optim`.
//!
//! ```text
//! m ← β₁m + (1 − β₁)g     v ← β₂v + (1 − β₂)g²
//! x ← x − s·(m/(1 − β₁ᵗ)) / (√(v/(1 − β₂ᵗ)) + eps)
//! ```
//!
//! AdamW first shrinks x by 1 − s·`weight_decay`, where Adam has the decay in g.

use crate::rule::parts::clipping::Clipping;
use crate::rule::parts::moments::AdamMoments;
use crate::rule::parts::schedule::{Schedule, StepSizes};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("adam", "torch.optim.Adam", |options, setting| build(options, setting, 0.0))
        .takes_groups()
}

pub(super) fn decoupled_rule() -> Rule {
    let summary = "torch.optim.AdamW: Adam with weight_decay applied outside the gradient";
    Rule::new("adamw", summary, |options, setting| build(options, setting, setting.weight_decay))
        .decays_weights()
        .takes_groups()
}

options! {
    struct Options {
        /// The learning rate
        step_size: f64 = 1e-3, "positive";
        /// β₁ and β₂, the memories of the gradient and of its square
        betas: Vec<f64> = vec![0.9, 0.999], "fraction";
        /// Added to the denominator
        eps: f64 = 1e-8, "positive";
        schedule: Schedule;
        /// The longest gradient; a longer one is scaled down to it
        #[serde(skip_serializing_if = "Option::is_none")]
        clip_norm: Option<f64>, "positive";
    }
}

fn build(options: &mut Options, setting: &Setting, decay: f64) -> Result<Box<dyn StepRule>> {
    Ok(Box::new(Adam {
        moments: AdamMoments::new(setting, &options.betas, options.eps)?,
        decay,
        clipping: Clipping {
            max_norm: options.clip_norm,
            weight_decay: setting.weight_decay - decay,
        },
        step_sizes: options.schedule.start(options.step_size, setting)?,
        x: setting.start(),
    }))
}

struct Adam {
    moments: AdamMoments,
    decay: f64,
    clipping: Clipping,
    step_sizes: StepSizes,
    x: Tensor,
}

impl StepRule for Adam {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let batch = objective.draw(Draw::Next);
        let (_, gradient) = objective.deferred_gradient(&batch, &self.x)?;
        let gradient = self.clipping.apply(gradient, &self.x);
        let step_size = self.step_sizes.advance();
        let (adam, moments) = self.moments.at(self.step_sizes.taken());
        let shrink = 1.0 - step_size * self.decay;
        ([self.x], []) = fused!([&self.x, &gradient], moments, |[x, g], moments| {
            ([(x * shrink).plus(-step_size / adam.bias, &adam.direction(moments, g))], [])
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
        self.moments.state(state);
        self.step_sizes.state(state);
    }
}

//! Stochastic gradient descent, as `torch.optim.SGD`.
//!
//! ```text
//! b ← momentum·b + (1 − dampening)·g, from b = g
//! x ← x − s·b, or with `nesterov`, x ← x − s·(g + momentum·b)
//! ```

use crate::rule::parts::clipping::Clipping;
use crate::rule::parts::schedule::{Schedule, StepSizes};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("sgd", "torch.optim.SGD, with plain or Nesterov momentum", build).takes_groups()
}

options! {
    #[derive(Copy)]
    struct Options {
        /// The learning rate
        step_size: f64 = 1e-3, "positive";
        /// The share of the last direction that is kept
        momentum: f64 = 0.0, "fraction";
        /// The share of the gradient left out of the momentum
        dampening: f64 = 0.0, "fraction";
        /// Nesterov's form of momentum
        nesterov: bool;
        schedule: Schedule;
        /// The longest gradient; a longer one is scaled down to it
        #[serde(skip_serializing_if = "Option::is_none")]
        clip_norm: Option<f64>, "positive";
    }
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    ensure!(
        !options.nesterov || (options.momentum > 0.0 && options.dampening == 0.0),
        "`nesterov` needs a `momentum` above 0, and no `dampening`"
    );
    let step_sizes = options.schedule.start(options.step_size, setting)?;
    let clipping = Clipping { max_norm: options.clip_norm, weight_decay: setting.weight_decay };
    Ok(Box::new(Sgd {
        options: *options,
        clipping,
        step_sizes,
        x: setting.start(),
        velocity: None,
    }))
}

struct Sgd {
    options: Options,
    clipping: Clipping,
    step_sizes: StepSizes,
    x: Tensor,
    velocity: Option<Tensor>,
}

impl StepRule for Sgd {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let Options { momentum, dampening, nesterov, .. } = self.options;
        let batch = objective.draw(Draw::Next);
        let (_, gradient) = objective.deferred_gradient(&batch, &self.x)?;
        let gradient = self.clipping.apply(gradient, &self.x);
        let step_size = self.step_sizes.advance();
        if momentum == 0.0 {
            self.x = self.x.plus(-step_size, &gradient);
        } else {
            let share = if self.velocity.is_some() { 1.0 - dampening } else { 1.0 };
            let velocity = self.velocity.get_or_insert_with(|| gradient.zeros_like());
            ([self.x], []) = fused!([&self.x, &gradient], [velocity], |[x, g], [b]| {
                *b = (&*b * momentum).plus(share, g);
                let direction = if nesterov { g.plus(momentum, b) } else { b.shallow_clone() };
                ([x.plus(-step_size, &direction)], [])
            });
        }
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
        state.field("velocity", &mut self.velocity);
        self.step_sizes.state(state);
    }
}

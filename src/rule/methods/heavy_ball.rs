//! Polyak's heavy ball: `x⁺ = x − s·g + momentum·(x − x⁻)`.

use crate::rule::parts::schedule::{Schedule, StepSizes};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("heavy_ball", "Gradient descent that keeps part of its last move", build)
        .takes_groups()
}

options! {
    struct Options {
        /// s; if unset, 1/L where the problem has a closed form for it
        step_size: Option<f64>, "positive";
        /// The share of the last move that is kept
        momentum: f64 = 0.9, "fraction";
        schedule: Schedule;
    }
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    let step_sizes = options.schedule.start(setting.step_size(&mut options.step_size)?, setting)?;
    let (x, last_x) = (setting.start(), setting.start());
    Ok(Box::new(HeavyBall { momentum: options.momentum, step_sizes, x, last_x }))
}

struct HeavyBall {
    momentum: f64,
    step_sizes: StepSizes,
    x: Tensor,
    last_x: Tensor,
}

impl StepRule for HeavyBall {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let batch = objective.draw(Draw::Next);
        let (_, gradient) = objective.deferred_gradient(&batch, &self.x)?;
        let step_size = self.step_sizes.advance();
        let next =
            self.x.plus(-step_size, &gradient).plus(self.momentum, &(&self.x - &self.last_x));
        self.last_x = std::mem::replace(&mut self.x, next);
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
        state.field("last_x", &mut self.last_x);
        self.step_sizes.state(state);
    }
}

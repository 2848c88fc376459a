//! Proximal gradient descent: `x⁺ = prox(x − s·g)`.

use crate::rule::parts::schedule::{Schedule, StepSizes};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("gd", "Proximal gradient descent with a fixed or scheduled step", build)
        .takes_groups()
        .handles_penalty()
}

options! {
    struct Options {
        /// s; if unset, 1/L where the problem has a closed form for it
        step_size: Option<f64>, "positive";
        schedule: Schedule;
    }
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    let step_sizes = options.schedule.start(setting.step_size(&mut options.step_size)?, setting)?;
    Ok(Box::new(Gd { step_sizes, x: setting.start() }))
}

struct Gd {
    step_sizes: StepSizes,
    x: Tensor,
}

impl StepRule for Gd {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let batch = objective.draw(Draw::Next);
        let (_, gradient) = objective.deferred_gradient(&batch, &self.x)?;
        let step_size = self.step_sizes.advance();
        self.x = objective.prox(self.x.plus(-step_size, &gradient), step_size);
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
        self.step_sizes.state(state);
    }
}

//! Gradient descent with Polyak's step: `s = (f − f*)/‖g‖²`.

use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("polyak", "Gradient descent that steps by the gap to f_star", build)
        .batches(Batches::Full)
        .needs_f_star()
        .when_diverging("f_star is far below the least value. Correct it, or set it to auto")
}

#[derive(Deserialize, Serialize, JsonSchema)]
struct Options {}

fn build(_: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    Ok(Box::new(Polyak { f_star: setting.f_star()?, x: setting.start() }))
}

struct Polyak {
    f_star: f64,
    x: Tensor,
}

impl StepRule for Polyak {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let batch = objective.draw(Draw::Next);
        let (loss, gradient) = objective.gradient(&batch, &self.x)?;
        let (gap, norm) = (loss - self.f_star, gradient.length());
        if gap <= 0.0 || norm == 0.0 {
            let is_clearly_below = -gap > self.x.epsilon().sqrt() * loss.abs();
            let note = format!("the loss {loss} is below f_star, which can't be the least value");
            return Ok(Step::converged().with_note(is_clearly_below.then_some(note)));
        }
        let step_size = gap / norm / norm;
        self.x = self.x.plus(-step_size, &gradient);
        Ok(Step::taken().with("step_size", step_size))
    }

    fn output(&self) -> &Tensor {
        &self.x
    }

    fn queries(&self) -> Queries {
        Queries::GradientAndLoss
    }

    fn state(&mut self, state: &mut State) {
        state.field("x", &mut self.x);
    }
}

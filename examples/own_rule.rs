//! AdaGrad-Norm as a rule of your own. This program is `train`, and also knows `rule: norm`.

use anyhow::Result;
use autostep::tch::Tensor;
use autostep::{Draw, FlatVector, Objective, Registry, Rule, Setting, State, Step, StepRule};

#[derive(serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
struct Options {
    /// The length of the first step; if unset, 1
    radius: Option<f64>,
}

struct Norm {
    x: Tensor,
    radius: f64,
    squares: f64,
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    let radius = *options.radius.get_or_insert(1.0);
    Ok(Box::new(Norm { x: setting.start(), radius, squares: f64::MIN_POSITIVE }))
}

impl StepRule for Norm {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let batch = objective.draw(Draw::Next);
        let (_, gradient) = objective.gradient(&batch, &self.x)?;
        self.squares += gradient.inner_product(&gradient);
        let step_size = self.radius / self.squares.sqrt();
        self.x = self.x.plus(-step_size, &gradient);
        Ok(Step::taken().with("step_size", step_size))
    }

    fn output(&self) -> &Tensor {
        &self.x
    }

    fn state(&mut self, state: &mut State) {
        state.field("x", &mut self.x);
        state.field("squares", &mut self.squares);
    }
}

fn main() -> std::process::ExitCode {
    autostep::main_with(&Registry::default().with(Rule::new("norm", "AdaGrad-Norm", build)))
}

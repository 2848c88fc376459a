//! Barzilai and Borwein, "Two-Point Step Size Gradient Methods".
//!
//! ```text
//! long: s = ΔxᵀΔx/ΔxᵀΔg     short: s = ΔxᵀΔg/ΔgᵀΔg     the last s is kept if ΔxᵀΔg ≤ 0
//! ```

use crate::rule::parts::curvature::{FirstStep, PreviousPoint};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("barzilai_borwein", "Gradient descent with a secant step and no safeguard", build)
        .batches(Batches::Full)
        .when_diverging("this method is sure to converge only on quadratics. Use adgd")
}

options! {
    #[derive(Copy)]
    struct Options {
        /// Which of the two secant steps
        variant: Variant;
        /// The first step; if unset, √ε·max(1, ‖x‖)/‖g‖
        initial_step: Option<f64>, "positive";
    }
}

#[derive(Clone, Copy, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Variant {
    #[default]
    Long,
    Short,
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    let (x, previous) = (setting.start(), PreviousPoint::default());
    Ok(Box::new(BarzilaiBorwein {
        precision: setting.precision,
        options: *options,
        x,
        previous,
        step_size: 0.0,
    }))
}

struct BarzilaiBorwein {
    precision: Precision,
    options: Options,
    x: Tensor,
    previous: PreviousPoint,
    step_size: f64,
}

impl StepRule for BarzilaiBorwein {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let Options { variant, initial_step } = self.options;
        let batch = objective.draw(Draw::Next);
        let (_, gradient) = objective.gradient(&batch, &self.x)?;
        if let Some(change) = self.previous.advance(&self.x, &gradient) {
            let [moved, changed] = change.differences();
            let bend = moved.inner_product(&changed);
            let secant = match variant {
                Variant::Long => moved.inner_product(&moved) / bend,
                Variant::Short => bend / changed.inner_product(&changed),
            };
            if bend > 0.0 && secant.is_finite() {
                self.step_size = secant;
            }
        } else {
            self.step_size = FirstStep { initial_step }.size(&self.x, &gradient, self.precision);
        }
        self.x = self.x.plus(-self.step_size, &gradient);
        Ok(Step::taken().with("step_size", self.step_size))
    }

    fn output(&self) -> &Tensor {
        &self.x
    }

    fn queries(&self) -> Queries {
        Queries::Gradient
    }

    fn state(&mut self, state: &mut State) {
        state.field("x", &mut self.x);
        state.field("step_size", &mut self.step_size);
        self.previous.state(state);
    }
}

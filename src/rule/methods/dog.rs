//! DoG: Ivgi, Hinder and Carmon, "DoG is SGD's Best Friend: A Parameter-Free Dynamic Step Size
//! Schedule". The output point is their average with polynomial decay, x̄.
//!
//! ```text
//! r ← max(r, ‖x − x⁰‖), from r = δ(1 + ‖x⁰‖)     x ← x − r·g/√(eps + Σ‖g‖²)
//! x̄ ← x̄ + (1 + γ)/(t + γ)·(x − x̄)
//! ```

use crate::math::vector::Norm;
use crate::rule::parts::averaging::polynomial_weight;
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("dog", "SGD that steps by the distance travelled over the gradients seen", build)
        .when_diverging("the first steps were too long. Lower rule.initial_distance")
}

options! {
    #[derive(Copy)]
    struct Options {
        /// δ, the first step's length relative to 1 + ‖x‖; the authors advise 1e-4 with BatchNorm
        initial_distance: f64 = 1e-6, "positive";
        /// Added to the sum of squared gradient norms
        eps: f64 = 1e-8, "positive";
        /// Whether the output point is the average, or the last iterate
        average: bool = true;
        /// γ; a larger one forgets early iterates sooner
        gamma: f64 = 8.0, "non_negative";
    }
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    Ok(Box::new(Dog {
        gamma: options.gamma,
        start: setting.start(),
        x: setting.start(),
        average: options.average.then(|| setting.start()),
        distance: options.initial_distance * (1.0 + setting.start.length()),
        squares: options.eps,
        k: 0,
    }))
}

struct Dog {
    gamma: f64,
    start: Tensor,
    x: Tensor,
    average: Option<Tensor>,
    distance: f64,
    squares: f64,
    k: u64,
}

impl StepRule for Dog {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let batch = objective.draw(Draw::Next);
        let (_, gradient) = objective.deferred_gradient(&batch, &self.x)?;
        let (travelled, norm) = (Norm::between(&self.x, &self.start), Norm::of(&gradient));
        self.distance = self.distance.max(travelled.item());
        self.squares += norm.item().powi(2);
        let step_size = self.distance / self.squares.sqrt();
        self.x = self.x.plus(-step_size, &gradient);
        self.k += 1;
        if let Some(average) = &mut self.average {
            *average = average.lerp(&self.x, polynomial_weight(self.k, self.gamma));
        }
        Ok(Step::taken().with("step_size", step_size).with("distance", self.distance))
    }

    fn output(&self) -> &Tensor {
        self.average.as_ref().unwrap_or(&self.x)
    }

    fn is_output_apart(&self) -> bool {
        self.average.is_some()
    }

    fn queries(&self) -> Queries {
        Queries::Gradient
    }

    fn iterates(&mut self) -> Vec<Tensor> {
        [&self.x].into_iter().chain(&self.average).map(Tensor::shallow_clone).collect()
    }

    fn state(&mut self, state: &mut State) {
        state.field("start", &mut self.start);
        state.field("x", &mut self.x);
        state.field("average", &mut self.average);
        state.field("distance", &mut self.distance);
        state.field("squares", &mut self.squares);
        state.field("k", &mut self.k);
    }
}

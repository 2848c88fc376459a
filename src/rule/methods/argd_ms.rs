//! Accelerated rescaled gradient descent in Monteiro and Svaiter's style: Algorithm 2 of Wilson,
//! Mackey and Wibisono, "Accelerating Rescaled Gradient Descent", reconstructed from its prose.
//!
//! ```text
//! from A = 0, z = y = x⁰ and λ = σ(g(x⁰)), search for a λ with ¾ ≤ λ/σ(g(x)) ≤ 5/4, where
//! a = (λ + √(λ² + 4λA))/2     x = (az + Ay)/(A + a);     then
//! y = x − σ(g(x))·g(x)        z ← z − a·g(y)             A ← A + a
//! ```
//!
//! The search doubles or halves the last λ until it has a bracket, then takes geometric means.

use super::argd::Options;
use crate::rule::parts::rescaled::Order;
use crate::rule::parts::search::{self, MAX_TRIALS};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("argd_ms", "rgd accelerated by a search, to the rate k^-(3p-2)/2", build)
        .batches(Batches::Full)
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    Ok(Box::new(ArgdMs {
        step_size: setting.step_size(&mut options.step_size)?,
        order: options.order,
        restart_every: options.restart_every,
        y: setting.start(),
        z: setting.start(),
        total_weight: 0.0,
        lambda: 1.0,
        k: 0,
    }))
}

struct ArgdMs {
    step_size: f64,
    order: Order,
    restart_every: Option<u64>,
    y: Tensor,
    z: Tensor,
    /// A
    total_weight: f64,
    lambda: f64,
    k: u64,
}

impl ArgdMs {
    /// a, in a form that doesn't square a large λ.
    fn weight(&self) -> f64 {
        self.lambda * (1.0 + (1.0 + 4.0 * self.total_weight / self.lambda).sqrt()) / 2.0
    }
}

impl StepRule for ArgdMs {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        if Some(self.k) == self.restart_every {
            (self.z, self.total_weight, self.k) = (self.y.shallow_clone(), 0.0, 0);
        }
        let batch = objective.draw(Draw::Next);
        let (mut too_small, mut too_large) = (None, None);
        let (mut last_loss, mut promised) = (f64::NAN, f64::NAN);
        for trials in 1..=MAX_TRIALS {
            let x = self.y.lerp(&self.z, self.weight() / (self.total_weight + self.weight()));
            let (loss, gradient) = objective.gradient(&batch, &x)?;
            let norm = gradient.length();
            if norm == 0.0 {
                self.y = x;
                return Ok(Step::converged());
            }
            let sigma = self.order.step(self.step_size, norm);
            if self.k == 0 {
                // With A = 0, x is x⁰ whatever λ is, so this gradient gives the first λ.
                self.lambda = sigma;
            }
            let ratio = self.lambda / sigma;
            if (0.75..=1.25).contains(&ratio) {
                self.y = x.plus(-sigma, &gradient);
                self.z = self.z.plus(-self.weight(), &objective.gradient(&batch, &self.y)?.1);
                self.total_weight += self.weight();
                self.k += 1;
                return Ok(Step::taken()
                    .with("step_size", sigma)
                    .with("trials", f64::from(trials)));
            }
            *(if ratio < 0.75 { &mut too_small } else { &mut too_large }) = Some(self.lambda);
            self.lambda = match (too_small, too_large) {
                (Some(small), Some(large)) => small * (large / small).sqrt(),
                (Some(_), None) => 2.0 * self.lambda,
                (None, _) => self.lambda / 2.0,
            };
            (last_loss, promised) = (loss, sigma * norm * norm);
        }
        Ok(search::failed(&batch, &self.y, last_loss, promised))
    }

    fn output(&self) -> &Tensor {
        &self.y
    }

    fn state(&mut self, state: &mut State) {
        state.field("y", &mut self.y);
        state.field("z", &mut self.z);
        state.field("total_weight", &mut self.total_weight);
        state.field("lambda", &mut self.lambda);
        state.field("k", &mut self.k);
    }
}

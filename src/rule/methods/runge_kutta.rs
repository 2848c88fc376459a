//! The classical fourth-order Runge–Kutta method on the equation of Zhang, Mokhtari, Sra and
//! Jadbabaie, "Direct Runge-Kutta Discretization Achieves Acceleration".
//!
//! ```text
//! ẍ + (2q + 1)/t·ẋ + q²·t^(q − 2)·g(x) = 0, from t = 1 and ẋ = 0
//! ```

use crate::rule::prelude::*;

/// For each stage, how far into the step it looks and its weight in the result.
const STAGES: [(f64, f64); 4] =
    [(0.0, 1.0 / 6.0), (0.5, 1.0 / 3.0), (0.5, 1.0 / 3.0), (1.0, 1.0 / 6.0)];

pub(super) fn rule() -> Rule {
    Rule::new("runge_kutta", "RK4 on the equation of accelerated gradient flow", build)
        .batches(Batches::Full)
}

options! {
    struct Options {
        /// h, the step in time; if unset, 1/L where the problem has a closed form for it
        step_size: Option<f64>, "positive";
        /// q
        order: f64 = 2.0, "positive";
    }
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    Ok(Box::new(RungeKutta {
        step_size: setting.step_size(&mut options.step_size)?,
        order: options.order,
        x: setting.start(),
        velocity: setting.start.zeros_like(),
        time: 1.0,
    }))
}

struct RungeKutta {
    step_size: f64,
    order: f64,
    x: Tensor,
    velocity: Tensor,
    time: f64,
}

impl StepRule for RungeKutta {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let (h, q) = (self.step_size, self.order);
        let batch = objective.draw(Draw::Next);
        let (mut next_x, mut next_velocity) =
            (self.x.shallow_clone(), self.velocity.shallow_clone());
        let (mut velocity, mut acceleration) = (self.x.zeros_like(), self.x.zeros_like());
        for (ahead, weight) in STAGES {
            // Each stage looks ahead along the slopes that the one before it found.
            let t = self.time + ahead * h;
            let (_, gradient) = objective.gradient(&batch, &self.x.plus(ahead * h, &velocity))?;
            velocity = self.velocity.plus(ahead * h, &acceleration);
            acceleration =
                (&velocity * (-(2.0 * q + 1.0) / t)).plus(-q * q * t.powf(q - 2.0), &gradient);
            next_x = next_x.plus(weight * h, &velocity);
            next_velocity = next_velocity.plus(weight * h, &acceleration);
        }
        (self.x, self.velocity) = (next_x, next_velocity);
        self.time += h;
        Ok(Step::taken().with("step_size", h))
    }

    fn output(&self) -> &Tensor {
        &self.x
    }

    fn state(&mut self, state: &mut State) {
        state.field("x", &mut self.x);
        state.field("velocity", &mut self.velocity);
        state.field("time", &mut self.time);
    }
}

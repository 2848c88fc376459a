//! Accelerated rescaled gradient descent in Nesterov's style: Algorithm 1 of Wilson, Mackey and
//! Wibisono, "Accelerating Rescaled Gradient Descent", reconstructed from its prose.
//!
//! ```text
//! C = (s/2)^(p − 1)/pᵖ; from w = 0 and z = y = x⁰, for k = 0, 1, …
//! x = (pz + ky)/(k + p)                            w ← w − C·p·(k + 1)…(k + p − 1)·g(x)
//! z = x⁰ + (w/‖w‖)·(‖w‖/2^(p − 2))^(1/(p − 1))     y = x − σ(g(x))·g(x)
//! ```
//!
//! The coordinate form in d dimensions puts gᵢeᵢ in place of g, divides C by dᵖ, and gives w
//! d·gᵢeᵢ.

use crate::rule::parts::rescaled::{Along, Directions, Order};
use crate::rule::prelude::*;

/// Past this, C leaves the range of a float at ordinary step sizes.
const MAX_ORDER: f64 = 16.0;

pub(super) fn rule() -> Rule {
    let summary = "rgd accelerated in Nesterov's style, to the rate k^-p";
    Rule::new("argd", summary, |options, setting| build(options, setting, Along::Gradient))
        .batches(Batches::Full)
}

pub(super) fn coordinate_rule() -> Rule {
    let summary = "argd along one random coordinate a step";
    Rule::new("arcd", summary, |options, setting| build(options, setting, Along::OneCoordinate))
        .batches(Batches::Full)
}

options! {
    pub(super) struct Options {
        /// s; if unset, 1/L where the problem has a closed form for it
        pub step_size: Option<f64>, "positive";
        /// p; for argd and arcd, a whole number from 2 to 16
        pub order: Order;
        /// Start afresh from the output point after so many steps
        pub restart_every: Option<u64>, "positive";
    }
}

fn build(options: &mut Options, setting: &Setting, along: Along) -> Result<Box<dyn StepRule>> {
    let p = options.order.0;
    ensure!(
        p.fract() == 0.0 && p <= MAX_ORDER,
        "`order` must be a whole number from 2 to {MAX_ORDER}, not {p}. argd_ms takes any"
    );
    let step_size = setting.step_size(&mut options.step_size)?;
    let d = if along == Along::Gradient { 1.0 } else { setting.start.numel() as f64 };
    Ok(Box::new(Argd {
        step_size,
        order: options.order,
        restart_every: options.restart_every,
        weight: (step_size / (2.0 * d * p)).powf(p - 1.0),
        directions: Directions::new(along, setting),
        anchor: setting.start(),
        y: setting.start(),
        w: setting.start.zeros_like(),
        k: 0,
    }))
}

struct Argd {
    step_size: f64,
    order: Order,
    restart_every: Option<u64>,
    /// C·p, or for coordinates (C/dᵖ)·p·d.
    weight: f64,
    directions: Directions,
    /// x⁰, or y at the last restart.
    anchor: Tensor,
    y: Tensor,
    w: Tensor,
    k: u64,
}

impl Argd {
    /// x, after the restart if one is due.
    fn next_point(&mut self) -> Tensor {
        if Some(self.k) == self.restart_every {
            (self.anchor, self.w, self.k) = (self.y.shallow_clone(), self.w.zeros_like(), 0);
        }
        self.y.lerp(&self.z(), self.order.0 / (self.k as f64 + self.order.0))
    }

    fn z(&self) -> Tensor {
        let (p, length) = (self.order.0, self.w.length());
        let reach = (length / 2f64.powf(p - 2.0)).powf(1.0 / (p - 1.0));
        self.anchor.plus(if length == 0.0 { 0.0 } else { reach / length }, &self.w)
    }
}

impl StepRule for Argd {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let x = self.next_point();
        let (p, k) = (self.order.0, self.k as f64);
        let batch = objective.draw(Draw::Next);
        let direction = self.directions.pick(objective.gradient(&batch, &x)?.1);
        let rising: f64 = (1..p as u32).map(|i| k + f64::from(i)).product();
        self.w = self.w.plus(-self.weight * rising, &direction);
        let sigma = self.order.step(self.step_size, direction.length());
        self.y = x.plus(-sigma, &direction);
        self.k += 1;
        Ok(Step::taken().with("step_size", sigma))
    }

    fn output(&self) -> &Tensor {
        &self.y
    }

    fn queries(&self) -> Queries {
        Queries::Gradient
    }

    fn iterates(&mut self) -> Vec<Tensor> {
        vec![self.next_point(), self.y.shallow_clone()]
    }

    fn state(&mut self, state: &mut State) {
        state.field("anchor", &mut self.anchor);
        state.field("y", &mut self.y);
        state.field("w", &mut self.w);
        state.field("k", &mut self.k);
        self.directions.state(state);
    }
}

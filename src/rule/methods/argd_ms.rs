//! Accelerated rescaled gradient descent in Monteiro and Svaiter's style: Algorithm 2 of Wilson,
//! Mackey and Wibisono, "Accelerating Rescaled Gradient Descent", reconstructed from its prose.
//! It is [their loop](crate::rule::parts::monteiro_svaiter) around y = x − σ(g(x))·g(x).

use std::ops::ControlFlow;

use super::argd::Options;
use crate::rule::parts::descent::{Descent, Move};
use crate::rule::parts::inner::{InnerSolves, Point};
use crate::rule::parts::monteiro_svaiter::accelerated_if;
use crate::rule::parts::rescaled::Order;
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("argd_ms", "rgd accelerated by a search, to the rate k^-(3p-2)/2", build)
        .batches(Batches::Full)
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    let step_size = setting.step_size(&mut options.step_size)?;
    accelerated_if(
        true,
        options.restart_every,
        Rescaled { step_size, order: options.order },
        setting,
    )
}

struct Rescaled {
    step_size: f64,
    order: Order,
}

impl Descent for Rescaled {
    fn descend(&mut self, _: &mut InnerSolves, from: &Point) -> Result<ControlFlow<Step, Move>> {
        let sigma = self.order.step(self.step_size, from.gradient.length());
        Move::to(from.x.plus(-sigma, &from.gradient), sigma)
    }
}

//! The fast gradient method with an estimated strong convexity μ: Algorithms 3 and 4 of Barré and
//! d'Aspremont, "Polyak Steps for Adaptive Fast Gradient Method", reconstructed from its prose.
//!
//! ```text
//! estimate at y:  d = prox(y − s·g(y)) − y     D = −(⟨g(y), d⟩ + ‖d‖²/(2s) + h(y + d) − h(y))
//!                 μ ← min(μ, D/(s(F(y) − f*))), from μ = 1/(4s);  q = √(μs)
//! momentum:           y⁺ = prox(x − s·g(x)); estimate at y⁺; x⁺ = y⁺ + (1 − q)/(1 + q)·(y⁺ − y)
//! estimate_sequence:  x = (qv + y)/(1 + q); y⁺ = prox(x − s·g(x)); w⁺ = (1 − q)w + qμ;
//!                     v⁺ = ((1 − q)w·v + q(μx − (x − y⁺)/s))/w⁺; estimate at y⁺
//! ```

use crate::rule::parts::momentum::{self, Iterates};
use crate::rule::prelude::*;

/// A gap of fewer roundings than this is mostly noise, and would drag μ toward zero for good.
const MIN_GAP_IN_ROUNDINGS: f64 = 1e3;

pub(super) fn rule() -> Rule {
    Rule::new("apg_polyak", "Accelerated proximal gradient that estimates μ from f_star", build)
        .batches(Batches::Full)
        .handles_penalty()
        .needs_f_star()
}

options! {
    struct Options {
        /// s; if unset, 1/L where the problem has a closed form for it
        step_size: Option<f64>, "positive";
        /// The paper's Algorithm 4 or 3
        variant: Variant;
    }
}

#[derive(Clone, Copy, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Variant {
    #[default]
    Momentum,
    EstimateSequence,
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    let step_size = setting.step_size(&mut options.step_size)?;
    let convexity = 1.0 / (4.0 * step_size);
    Ok(Box::new(ApgPolyak {
        variant: options.variant,
        step_size,
        f_star: setting.f_star()?,
        at: Iterates::new(setting),
        convexity,
        v: setting.start(),
        w: convexity,
    }))
}

struct ApgPolyak {
    variant: Variant,
    step_size: f64,
    f_star: f64,
    at: Iterates,
    /// μ
    convexity: f64,
    v: Tensor,
    w: f64,
}

impl ApgPolyak {
    fn estimate(&mut self, objective: &mut dyn Objective, batch: &Batch, y: &Tensor) -> Result<()> {
        let s = self.step_size;
        let (loss, gradient) = objective.gradient(batch, y)?;
        let next = objective.prox(y.plus(-s, &gradient), s);
        let (d, penalty) = (&next - y, objective.penalty(y));
        let model = gradient.inner_product(&d) + d.inner_product(&d) / (2.0 * s);
        let decrease = -(model + objective.penalty(&next) - penalty);
        let gap = loss + penalty - self.f_star;
        let noise = MIN_GAP_IN_ROUNDINGS * y.epsilon() * self.f_star.abs();
        if decrease > 0.0 && gap > noise {
            self.convexity = self.convexity.min(decrease / (s * gap));
        }
        Ok(())
    }
}

impl StepRule for ApgPolyak {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let (s, mu) = (self.step_size, self.convexity);
        let batch = objective.draw(Draw::Next);
        let (_, gradient) = objective.gradient(&batch, &self.at.x)?;
        let y = objective.prox(self.at.x.plus(-s, &gradient), s);
        self.estimate(objective, &batch, &y)?;
        match self.variant {
            Variant::Momentum => self.at.advance(y, momentum::for_convexity(self.convexity, s)),
            Variant::EstimateSequence => {
                let (x, q) = (&self.at.x, (mu * s).sqrt());
                let w = (1.0 - q) * self.w + q * mu;
                self.v = self.v.lerp(x, q * mu / w).plus(-q / (s * w), &(x - &y));
                self.w = w;
                let next_q = (self.convexity * s).sqrt();
                self.at = Iterates { x: y.lerp(&self.v, next_q / (1.0 + next_q)), y };
            }
        }
        Ok(Step::taken().with("step_size", s).with("strong_convexity", self.convexity))
    }

    fn output(&self) -> &Tensor {
        &self.at.y
    }

    fn state(&mut self, state: &mut State) {
        self.at.state(state);
        state.field("convexity", &mut self.convexity);
        state.field("v", &mut self.v);
        state.field("w", &mut self.w);
    }
}

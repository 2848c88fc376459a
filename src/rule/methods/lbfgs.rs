//! L-BFGS: Liu and Nocedal, "On the Limited Memory BFGS Method for Large Scale Optimization". H is
//! the inverse Hessian that the last m pairs Δx, Δg give, from (ΔxᵀΔg/ΔgᵀΔg)·I. The step a along
//! d = −Hg meets Wolfe's weak conditions, which unlike the strong ones can be met at a ReLU's kink:
//!
//! ```text
//! f(x + ad) ≤ f(x) + c₁·a⟨g, d⟩     ⟨g(x + ad), d⟩ ≥ c₂⟨g, d⟩
//! ```

use crate::math::vector::{Norm, dot, plus_deferred};
use crate::rule::parts::search::{self, MAX_TRIALS};
use crate::rule::prelude::*;

const WOLFE_C1: f64 = 1e-4;
const WOLFE_C2: f64 = 0.9;

pub(super) fn rule() -> Rule {
    Rule::new("lbfgs", "The limited-memory quasi-Newton method, with a Wolfe search", build)
        .batches(Batches::Full)
        .when_diverging("the objective has no lower bound, or overflows. Check its weights")
}

options! {
    pub(super) struct Options {
        /// m, the pairs of vectors that are kept
        pub memory: usize = 10, "small_count";
    }
}

pub(super) fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    search::check_losses_are_exact(setting)?;
    let pairs = (0..options.memory).map(|_| Pair::default()).collect();
    Ok(Box::new(Lbfgs { x: setting.start(), loss: 0.0, gradient: None, pairs }))
}

struct Lbfgs {
    x: Tensor,
    /// f and g at x, which the search that found x has paid for.
    loss: f64,
    gradient: Option<Tensor>,
    /// The newest first. The last may still be empty.
    pairs: Vec<Pair>,
}

#[derive(Default)]
struct Pair {
    moved: Option<Tensor>,
    changed: Option<Tensor>,
    /// ΔxᵀΔg
    bend: f64,
}

struct Trial {
    step_size: f64,
    x: Tensor,
    loss: f64,
    gradient: Tensor,
}

impl Lbfgs {
    /// Hg, by the two-loop recursion, or `None` with no pairs.
    fn scaled(&self, gradient: &Tensor) -> Option<Tensor> {
        let pairs =
            self.pairs.iter().map_while(|p| Some((p.moved.as_ref()?, p.changed.as_ref()?, p.bend)));
        let pairs = Vec::from_iter(pairs);
        let (_, changed, bend) = pairs.first()?;
        let length = changed.length();
        let (mut vector, mut shares) = (gradient.shallow_clone(), Vec::new());
        for (moved, changed, bend) in &pairs {
            let share = dot(moved, &vector) / *bend;
            vector = plus_deferred(&vector, &(share.clone() * -1.0), changed);
            shares.push(share);
        }
        vector = &vector * (bend / length / length);
        for ((moved, changed, bend), share) in pairs.iter().zip(shares).rev() {
            vector = plus_deferred(&vector, &(share - dot(changed, &vector) / *bend), moved);
        }
        Some(vector)
    }

    /// Searches along −`ascent`, down which f falls at `rate`. It gives the longest trial that
    /// lowered f enough, and the count of trials.
    fn search(
        &self,
        objective: &mut dyn Objective,
        batch: &Batch,
        ascent: &Tensor,
        rate: f64,
    ) -> Result<(Option<Trial>, u32)> {
        let (mut best, mut step_size, mut too_long) = (None::<Trial>, 1.0, f64::INFINITY);
        for trials in 1..=MAX_TRIALS {
            let x = self.x.plus(-step_size, ascent);
            let (loss, gradient) = objective.deferred_gradient(batch, &x)?;
            let (rate_there, loss) = (gradient.inner_product(ascent), loss.item());
            let has_fallen =
                search::passes(loss, self.loss - WOLFE_C1 * step_size * rate) && loss < self.loss;
            if has_fallen && rate_there.is_finite() {
                best = Some(Trial { step_size, x, loss, gradient });
                if rate_there <= WOLFE_C2 * rate {
                    return Ok((best, trials));
                }
            } else if search::is_at_precision(batch, &self.x, self.loss, step_size * rate) {
                return Ok((best, trials));
            } else {
                too_long = step_size;
            }
            step_size = match &best {
                Some(_) if too_long.is_infinite() => 4.0 * step_size,
                Some(short) => (short.step_size + too_long) / 2.0,
                None => {
                    // The least of the parabola through f(x), its slope and this trial.
                    let share = step_size * rate / (2.0 * (loss - self.loss + step_size * rate));
                    step_size * if share > 0.1 { share.min(0.5) } else { 0.1 }
                }
            };
        }
        Ok((best, MAX_TRIALS))
    }

    fn accept(&mut self, trial: Trial, gradient: &Tensor) {
        let (moved, changed) = (trial.x.plus(-1.0, &self.x), trial.gradient.plus(-1.0, gradient));
        let lengths = [&moved, &changed].map(Norm::of);
        let bend = moved.inner_product(&changed);
        // Only a positive bend keeps H positive definite.
        if bend.is_normal() && bend > self.x.epsilon() * lengths[0].item() * lengths[1].item() {
            self.pairs.rotate_right(1);
            self.pairs[0] = Pair { moved: Some(moved), changed: Some(changed), bend };
        }
        (self.x, self.loss, self.gradient) = (trial.x, trial.loss, Some(trial.gradient));
    }
}

impl StepRule for Lbfgs {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let batch = objective.draw(Draw::Next);
        let gradient = match self.gradient.take() {
            Some(gradient) => gradient,
            None => {
                let (loss, gradient) = objective.gradient(&batch, &self.x)?;
                self.loss = loss;
                gradient
            }
        };
        self.gradient = Some(gradient.shallow_clone());
        let (norm, scaled) = (Norm::of(&gradient), self.scaled(&gradient));
        let norm = norm.item();
        if !norm.is_normal() {
            return Ok(if norm.is_finite() { Step::converged() } else { Step::diverged() });
        }
        let with_rate = |ascent: Tensor| (ascent.inner_product(&gradient), ascent);
        let scaled = scaled.map(with_rate).filter(|&(rate, _)| rate > 0.0);
        let is_steepest = scaled.is_none();
        let (rate, ascent) = scaled.unwrap_or_else(|| with_rate(&gradient / norm));
        let (found, trials) = self.search(objective, &batch, &ascent, rate)?;
        let step_size = found.as_ref().map(|trial| trial.step_size);
        match found {
            Some(trial) => self.accept(trial, &gradient),
            None if is_steepest => return Ok(Step::converged().with("trials", f64::from(trials))),
            // The pairs may have misled it, so the gradient itself gets a try.
            None => self.pairs.fill_with(Pair::default),
        }
        Ok(Step::taken().with("step_size", step_size).with("trials", f64::from(trials)))
    }

    fn output(&self) -> &Tensor {
        &self.x
    }

    fn state(&mut self, state: &mut State) {
        state.field("x", &mut self.x);
        state.field("loss", &mut self.loss);
        state.field("gradient", &mut self.gradient);
        for (age, pair) in self.pairs.iter_mut().enumerate() {
            state.field(&format!("moved_{age}"), &mut pair.moved);
            state.field(&format!("changed_{age}"), &mut pair.changed);
            state.field(&format!("bend_{age}"), &mut pair.bend);
        }
    }
}

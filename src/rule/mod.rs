//! Step rules: the trait, and one file for each method.

mod adagrad;
mod adam;
mod adaptive_sgd;
mod adgd;
mod adgd_accel;
mod adprox;
mod apg_polyak;
mod argd;
mod argd_ms;
mod armijo;
mod armijo_batch;
mod armijo_batch_accel;
mod auto;
mod barzilai_borwein;
mod curvature;
mod dog;
mod gd;
mod heavy_ball;
mod lbfgs;
mod momentum;
mod nesterov;
mod output;
mod polyak;
mod prodigy;
mod registry;
mod relative_step;
mod rescaled;
mod rgd;
mod runge_kutta;
mod schedule;
mod schedule_free;
mod search;
mod setting;
mod sgd;
mod sls;
mod sps;
#[cfg(test)]
mod tests;

use anyhow::Result;
use tch::Tensor;

pub(crate) use self::registry::Choice;
pub use self::registry::{Batches, Registry, Rule};
pub use self::setting::Setting;
use crate::objective::Objective;
use crate::state::State;

impl Default for Registry {
    fn default() -> Self {
        Self::new(vec![
            auto::rule(),
            adgd::rule(),
            adaptive_sgd::rule(),
            adgd_accel::rule(),
            adprox::rule(),
            armijo_batch::rule(),
            armijo_batch_accel::rule(),
            armijo_batch::nonconvex_rule(),
            gd::rule(),
            heavy_ball::rule(),
            nesterov::rule(),
            armijo::rule(),
            polyak::rule(),
            barzilai_borwein::rule(),
            apg_polyak::rule(),
            rgd::rule(),
            argd::rule(),
            argd_ms::rule(),
            rgd::coordinate_rule(),
            argd::coordinate_rule(),
            runge_kutta::rule(),
            lbfgs::rule(),
            schedule_free::rule(),
            prodigy::rule(),
            dog::rule(),
            sls::rule(),
            sps::rule(),
            sgd::rule(),
            adam::rule(),
            adam::decoupled_rule(),
            adagrad::rule(),
        ])
    }
}

/// A method of minimisation. It sees one flat vector and an [`Objective`], and nothing else.
///
/// ```
/// use autostep::{Draw, FlatVector, Objective, State, Step, StepRule, tch::Tensor};
///
/// struct Descent {
///     x: Tensor,
/// }
///
/// impl StepRule for Descent {
///     fn step(&mut self, objective: &mut dyn Objective) -> anyhow::Result<Step> {
///         let batch = objective.draw(Draw::Next);
///         let (_, gradient) = objective.gradient(&batch, &self.x)?;
///         self.x = self.x.plus(-0.1, &gradient);
///         Ok(Step::taken().with("step_size", 0.1))
///     }
///
///     fn output(&self) -> &Tensor {
///         &self.x
///     }
///
///     fn state(&mut self, state: &mut State) {
///         state.field("x", &mut self.x);
///     }
/// }
/// ```
pub trait StepRule {
    /// Takes one step.
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step>;

    /// The point that is logged, evaluated and exported.
    fn output(&self) -> &Tensor;

    /// Whether the output point lies apart from where the gradients are taken, as an average does.
    /// BatchNorm's statistics are then measured afresh there before it is scored or exported.
    fn is_output_apart(&self) -> bool {
        false
    }

    /// Lists every field that a step changes, for a checkpoint to save or restore.
    fn state(&mut self, state: &mut State);
}

/// What a rule reports of one step.
#[derive(Clone, Debug)]
pub struct Step {
    pub(crate) outcome: Outcome,
    pub(crate) scalars: Vec<(&'static str, f64)>,
    pub(crate) note: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Outcome {
    Taken,
    Converged,
    Diverged,
}

impl Step {
    /// An ordinary step.
    pub fn taken() -> Self {
        Self { outcome: Outcome::Taken, scalars: Vec::new(), note: None }
    }

    /// The output point can't be improved at machine precision. This ends the run.
    pub fn converged() -> Self {
        Self { outcome: Outcome::Converged, ..Self::taken() }
    }

    /// The rule met a value that is not finite and can't go on. This ends the run.
    pub fn diverged() -> Self {
        Self { outcome: Outcome::Diverged, ..Self::taken() }
    }

    /// Adds a scalar, logged as `rule/NAME`. `None` adds nothing.
    pub fn with(mut self, name: &'static str, value: impl Into<Option<f64>>) -> Self {
        self.scalars.extend(value.into().map(|value| (name, value)));
        self
    }

    /// Adds something to tell the user. Only a run's first note is shown.
    pub fn with_note(self, note: Option<String>) -> Self {
        Self { note, ..self }
    }
}

//! Step rules: the trait, the methods, the parts that they share, and the registry that names them.

mod definition;
mod grouped;
mod groups;
mod learning_rate;
mod methods;
mod parts;
mod prelude;
mod registry;
mod setting;
// They run the rules on the harness's problems and networks.
#[cfg(all(test, feature = "harness"))]
mod tests;

use anyhow::Result;
use tch::Tensor;

pub use self::definition::{Batches, Rule};
pub use self::groups::{Group, ParamGroup};
pub(crate) use self::learning_rate::{LearningRate, LearningRates};
pub(crate) use self::registry::Choice;
pub use self::registry::Registry;
pub use self::setting::Setting;
use crate::io::state::State;
use crate::objective::Objective;

/// A method of minimisation. It sees one flat vector and an [`Objective`], and no model or data.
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

    /// For the built-in rules: what a step asks of the objective.
    #[doc(hidden)]
    fn queries(&self) -> Queries {
        Queries::Any
    }

    /// For the built-in rules: the iterates now hold other weights, unrelated to those before.
    #[doc(hidden)]
    fn forget_weights(&mut self) {}

    /// For the built-in rules: the sequences that run through the weights' space, sharing their
    /// memory. A rule of one gradient takes its next at the first of them.
    #[doc(hidden)]
    fn iterates(&mut self) -> Vec<Tensor> {
        vec![self.output().shallow_clone()]
    }

    /// Lists every field that a step changes, for a checkpoint to save or restore.
    fn state(&mut self, state: &mut State);
}

/// What a step asks of the objective.
// `pub` only so that a hidden method of `StepRule` may name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queries {
    /// One gradient, before the step changes anything. So it can be taken beforehand.
    Gradient,
    /// The same, and the rule itself sees to one that is not finite.
    GradientOrSkip,
    /// One gradient, and the loss that comes with it.
    GradientAndLoss,
    /// Anything, at points that the step picks.
    Any,
}

/// What a rule reports of one step.
#[derive(Clone, Debug)]
pub struct Step {
    pub(crate) outcome: Outcome,
    pub(crate) scalars: Vec<(&'static str, f64)>,
    pub(crate) note: Option<String>,
    /// What the rule has found out about the weights. Unlike a note, it is no cause for worry.
    pub(crate) finding: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Outcome {
    Taken,
    /// The gradient was not finite, and nothing has changed.
    Skipped,
    Converged,
    Diverged,
}

impl Step {
    /// An ordinary step.
    pub fn taken() -> Self {
        Self { outcome: Outcome::Taken, scalars: Vec::new(), note: None, finding: None }
    }

    pub(crate) fn skipped() -> Self {
        Self { outcome: Outcome::Skipped, ..Self::taken() }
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

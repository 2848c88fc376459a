//! What a rule may know about the run when it is built.

use anyhow::{Context, Result};
use tch::Tensor;

use super::{Group, LearningRates};
use crate::device::precision::Precision;
use crate::math::layout::NamedParameter;
use crate::objective::LinearShape;

/// What a rule may know about the run when it is built.
pub struct Setting<'a> {
    pub(crate) start: Tensor,
    pub(crate) parameters: Vec<NamedParameter>,
    /// The names of the tensors that other groups' rules step.
    pub(crate) other_names: Vec<String>,
    /// The matrices that are not trained.
    pub(crate) frozen: Vec<(String, Tensor)>,
    /// The tensors that came from a file, if all the others are known to be newly drawn.
    pub(crate) loaded: Option<Vec<String>>,
    /// Empty if the user gave none.
    pub(crate) groups: Vec<Group>,
    pub(crate) learning_rates: LearningRates,
    pub(crate) is_network: bool,
    /// Whether a batch's size is its true one.
    pub(crate) knows_batch_size: bool,
    pub(crate) is_deterministic: bool,
    pub(crate) has_penalty: bool,
    /// Whether f is known to be convex.
    pub(crate) is_convex: bool,
    pub(crate) linear_shape: Option<LinearShape>,
    pub(crate) total_steps: Option<u64>,
    pub(crate) weight_decay: f64,
    pub(crate) seed: u64,
    pub(crate) f_star: Option<f64>,
    /// That of the products behind the losses and gradients.
    pub(crate) precision: Precision,
    /// L, where it has a closed form. It costs passes over the data, so it waits to be asked.
    pub(crate) smoothness: &'a dyn Fn() -> Option<f64>,
}

impl Setting<'_> {
    /// For a function of which nothing more is known than that it is the same at every step.
    pub(crate) fn new(start: Tensor, parameters: Vec<NamedParameter>) -> Self {
        Self {
            start,
            parameters,
            other_names: Vec::new(),
            frozen: Vec::new(),
            loaded: None,
            groups: Vec::new(),
            learning_rates: LearningRates::default(),
            is_network: false,
            knows_batch_size: true,
            is_deterministic: true,
            has_penalty: false,
            is_convex: false,
            linear_shape: None,
            total_steps: None,
            weight_decay: 0.0,
            seed: 0,
            f_star: None,
            precision: Precision::F32,
            smoothness: &|| None,
        }
    }

    /// Those that a name pattern may match.
    pub(crate) fn names(&self) -> Vec<String> {
        let own = self.parameters.iter().map(|one| one.name().to_string());
        own.chain(self.other_names.iter().cloned()).collect()
    }

    /// The starting point, as one flat vector. Make new points from it, and leave it as it is.
    pub fn start(&self) -> Tensor {
        self.start.shallow_clone()
    }

    /// The tensors that the vector holds, in its order. Frozen ones are not in it.
    pub fn parameters(&self) -> &[NamedParameter] {
        &self.parameters
    }

    /// The step size that the spec gives, or else 1/L, which is then written into `option`.
    pub fn step_size(&self, option: &mut Option<f64>) -> Result<f64> {
        let inverse = || (self.smoothness)().map(f64::recip).filter(|size| size.is_normal());
        *option = option.or_else(inverse);
        option.context(
            "`step_size` is missing, and this objective has no closed form for 1/L. Add it, or \
             use adgd, which sets its own",
        )
    }

    /// Whether every default batch is the same function: the full batch, with no noise.
    pub fn is_deterministic(&self) -> bool {
        self.is_deterministic
    }

    /// Whether F has a penalty or a constraint h.
    pub fn has_penalty(&self) -> bool {
        self.has_penalty
    }

    /// The steps that the run is planned to take, where its limits tell.
    pub fn total_steps(&self) -> Option<u64> {
        self.total_steps
    }

    /// The spec's `weight_decay`, for a rule that [applies it itself](crate::Rule::decays_weights).
    pub fn weight_decay(&self) -> f64 {
        self.weight_decay
    }

    /// The run's seed. Derive any randomness from it and the step, so that a resume is exact.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// The least value of the objective, or an error that asks the user for it.
    pub fn f_star(&self) -> Result<f64> {
        self.f_star.context(MISSING_F_STAR)
    }
}

pub(super) const MISSING_F_STAR: &str =
    "this needs the least value of the objective. Add `f_star` to the spec, as a number or auto";

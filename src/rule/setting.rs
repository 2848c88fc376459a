//! What a rule may know about the run when it is built.

use anyhow::{Context, Result};
use tch::Tensor;

pub(crate) struct Setting<'a> {
    pub start: Tensor,
    /// Whether every batch is the same function.
    pub is_deterministic: bool,
    pub has_penalty: bool,
    /// The steps that the run is planned to take, where `stop` tells.
    pub total_steps: Option<u64>,
    pub weight_decay: f64,
    pub seed: u64,
    pub f_star: Option<f64>,
    /// L, where it has a closed form. It costs passes over the data, so it waits to be asked.
    pub smoothness: &'a dyn Fn() -> Option<f64>,
}

impl Setting<'_> {
    pub fn start(&self) -> Tensor {
        self.start.shallow_clone()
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

    pub fn f_star(&self) -> Result<f64> {
        self.f_star.context(MISSING_F_STAR)
    }
}

pub(super) const MISSING_F_STAR: &str =
    "this needs the least value of the objective. Add `f_star` to the spec, as a number or auto";

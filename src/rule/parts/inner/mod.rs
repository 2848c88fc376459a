//! Inner solves, for a step that is itself a minimum. They need only gradients and Hessian-vector
//! products, and never form the Hessian.

mod adaptive_eta;
mod function;
mod lanczos;
mod proximal;
mod regulariser;
mod taylor;
mod tridiagonal;

pub(crate) use self::adaptive_eta::{Acceptance, AdaptiveEta};
pub(crate) use self::function::{InnerSolves, Limits, MAX_EVALS, Point};
pub(crate) use self::proximal::{ProximalTerm, proximal_step};
pub(crate) use self::regulariser::Regulariser;
pub(crate) use self::taylor::{TaylorModel, newton_direction};

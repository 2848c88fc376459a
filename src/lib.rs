//! A training harness on libtorch whose step rules need no learning-rate search.
//!
//! A [`StepRule`] sees one flat parameter vector, the shapes of the tensors in it, and an
//! [`Objective`] it may query, so the same code trains a ResNet and solves a logistic regression.
//!
//! | To | Use | In `examples/` |
//! |---|---|---|
//! | switch a tch training loop to a rule | [`Optimizer`] | `training_loop.rs` |
//! | minimise a closure | [`minimize`] | `minimize.rs` |
//! | run a rule of your own from a spec | [`StepRule`], [`Rule`], [`main_with`] | `own_rule.rs` |

#![warn(missing_docs)]

mod auto_model;
mod cli;
mod data;
mod device;
mod distributed;
mod inference;
mod io;
mod kernels;
mod library;
mod math;
mod model;
mod nn;
mod objective;
mod oracle;
mod problem;
mod quality;
mod report;
mod rule;
mod run;
mod sink;
mod spec;
mod sweep;
mod task;
#[cfg(test)]
mod testing;
mod yaml;

pub use tch;

pub use crate::cli::{main, main_with};
pub use crate::device::cuda_if_available;
pub use crate::io::state::{State, StateField};
pub use crate::library::{Method, Minimum, Optimizer, minimize};
pub use crate::math::layout::{NamedParameter, Role};
pub use crate::math::vector::FlatVector;
pub use crate::objective::{Batch, Counts, Draw, Objective};
pub use crate::rule::{Batches, ParamGroup, Registry, Rule, Setting, Step, StepRule};

/// What the crate in `python/` is built on. It is no part of the API, and may change in any release.
#[doc(hidden)]
pub mod __private {
    pub use crate::io::failure::{OUT_OF_MEMORY, catch_panics};
    pub use crate::library::{FlatOptimizer, Network, NotFinite};
    pub use crate::math::layout::role_of;
    pub use crate::objective::Wanted;
    pub use crate::rule::{Group, Queries};
}

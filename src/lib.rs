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

mod batch;
mod cli;
mod cpu;
mod cuda_driver;
mod data;
mod deferred;
mod device;
mod distributed;
mod fused;
mod hvp;
mod io;
mod layout;
mod library;
mod memory;
mod model;
mod nn;
mod objective;
mod patterns;
mod precision;
mod problem;
mod quality;
mod random;
mod report;
mod rule;
mod run;
mod shard;
mod sink;
mod spec;
mod sweep;
mod task;
#[cfg(test)]
mod testing;
mod vector;
mod yaml;

pub use tch;

pub use crate::batch::Batch;
pub use crate::cli::{main, main_with};
pub use crate::device::cuda_if_available;
pub use crate::io::state::{State, StateField};
pub use crate::layout::{NamedParameter, Role};
pub use crate::library::{Method, Minimum, Optimizer, minimize};
pub use crate::objective::{Counts, Draw, Objective};
pub use crate::rule::{Batches, ParamGroup, Registry, Rule, Setting, Step, StepRule};
pub use crate::vector::FlatVector;

/// What the crate in `python/` is built on. It is no part of the API, and may change in any release.
#[doc(hidden)]
pub mod __private {
    pub use crate::io::failure::{OUT_OF_MEMORY, catch_panics};
    pub use crate::layout::role_of;
    pub use crate::library::{FlatOptimizer, Network, NotFinite};
    pub use crate::objective::Wanted;
    pub use crate::rule::{Group, Queries};
}

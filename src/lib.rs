//! A training harness on libtorch whose step rules need no learning-rate search.
//!
//! A [`StepRule`] sees one flat parameter vector, the shapes of the tensors in it, and an
//! [`Objective`] it may query, so the same code trains a ResNet and solves a logistic regression.
//!
//! | To | Use | In `examples/` |
//! |---|---|---|
//! | switch a tch training loop to a rule | [`Optimizer`] | `training_loop.rs` |
//! | minimise a closure | [`minimize`] | `minimize.rs` |
//! | run a rule of your own from a spec | [`StepRule`], [`Rule`], `main_with` | `own_rule.rs` |
//!
//! The last needs the default feature `harness`. With `default-features = false`, the crate has the
//! rules alone, and none of the data readers' dependencies.

#![warn(missing_docs)]
// What only the harness uses of the core is checked in the default build.
#![cfg_attr(not(feature = "harness"), allow(dead_code, unused_imports))]

// The core, which imports nothing from the harness.
mod device;
mod io;
mod library;
mod math;
mod objective;
mod rule;
#[cfg(test)]
mod testing;
mod yaml;

#[cfg(feature = "harness")]
mod auto_model;
#[cfg(feature = "harness")]
mod cli;
#[cfg(feature = "harness")]
mod data;
#[cfg(feature = "harness")]
mod distributed;
#[cfg(feature = "harness")]
mod export;
#[cfg(feature = "harness")]
mod inference;
#[cfg(feature = "harness")]
mod kernels;
#[cfg(feature = "harness")]
mod model;
#[cfg(feature = "harness")]
mod nn;
#[cfg(feature = "harness")]
mod oracle;
#[cfg(feature = "harness")]
mod problem;
#[cfg(feature = "harness")]
mod quality;
#[cfg(feature = "harness")]
mod report;
#[cfg(feature = "harness")]
mod run;
#[cfg(feature = "harness")]
mod sink;
#[cfg(feature = "harness")]
mod spec;
#[cfg(feature = "harness")]
mod sweep;
#[cfg(feature = "harness")]
mod task;

pub use tch;

#[cfg(feature = "harness")]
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

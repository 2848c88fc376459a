//! A training harness on libtorch whose step rules need no learning-rate search.
//!
//! A [`StepRule`] sees one flat parameter vector and an [`Objective`] it may query, and nothing
//! else, so the same code trains a ResNet and solves a logistic regression. [`main`] is the
//! `train` command.

#![warn(missing_docs)]

mod cli;
mod console;
mod cpu;
mod data;
mod device;
mod failure;
mod model;
mod objective;
mod problem;
mod random;
mod report;
mod rule;
mod run;
mod sink;
mod spec;
mod state;
mod sweep;
#[cfg(test)]
mod testing;
mod text;
mod vector;

pub use tch;

pub use crate::cli::main;
pub use crate::objective::{Batch, Counts, Draw, Objective};
pub use crate::rule::{Step, StepRule};
pub use crate::state::{State, StateField};
pub use crate::vector::FlatVector;

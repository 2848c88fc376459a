//! What nearly every method's file needs.

pub(super) use anyhow::{Result, bail, ensure};
pub(super) use schemars::JsonSchema;
pub(super) use serde::{Deserialize, Serialize};
pub(super) use tch::Tensor;

pub(super) use super::{Batches, Rule, Setting, Step, StepRule};
pub(super) use crate::batch::Batch;
pub(super) use crate::objective::{Draw, Objective};
pub(super) use crate::state::State;
pub(super) use crate::vector::FlatVector;
pub(super) use crate::yaml::number::*;
pub(super) use crate::yaml::options;

//! What nearly every method's file needs.

pub(super) use anyhow::{Result, bail, ensure};
pub(super) use schemars::JsonSchema;
pub(super) use serde::{Deserialize, Serialize};
pub(super) use tch::Tensor;

pub(super) use super::{Batches, Queries, Rule, Setting, Step, StepRule};
pub(super) use crate::device::precision::Precision;
pub(super) use crate::io::state::State;
pub(super) use crate::math::fused::fused;
pub(super) use crate::math::vector::FlatVector;
pub(super) use crate::objective::{Batch, Draw, Objective};
pub(super) use crate::yaml::number::*;
pub(super) use crate::yaml::options;

#[derive(Deserialize, Serialize, JsonSchema)]
pub(super) struct NoOptions {}

/// Why a rule with nothing to tune diverges.
pub(super) const EXTREME_DATA: &str =
    "the data or the starting weights hold extreme values. Remove them, or scale them down";

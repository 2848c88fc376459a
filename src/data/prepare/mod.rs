//! From samples as they were read to what a model is trained on, whatever their format.

pub(super) mod bins;
pub(crate) mod calendar;
pub(crate) mod columns;
pub(crate) mod dataset;
pub(crate) mod ids;
pub(crate) mod labels;
mod located;
mod outlier;
pub(crate) mod overview;
pub(crate) mod pixels;
pub(crate) mod preprocessing;
pub(crate) mod roles;
pub(crate) mod scaling;
pub(crate) mod selection;
pub(crate) mod sentences;
pub(crate) mod spelling;
pub(crate) mod targets;
mod tokens;
pub(crate) mod wild_features;
mod wild_targets;

//! What several methods are made of.

pub(super) mod averaging;
pub(super) mod clipping;
pub(super) mod curvature;
pub(super) mod eigenbases;
pub(super) mod moments;
pub(super) mod momentum;
pub(super) mod output;
pub(super) mod polyak_step;
pub(super) mod rescaled;
pub(super) mod schedule;
pub(super) mod search;
pub(super) mod weight_sizes;

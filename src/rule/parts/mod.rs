//! What several methods are made of.

pub(super) mod averaging;
pub(super) mod clipping;
pub(super) mod curvature;
pub(super) mod descent;
pub(super) mod eigenbases;
pub(super) mod geometry;
pub(super) mod inner;
pub(super) mod moments;
pub(super) mod momentum;
pub(super) mod monteiro_svaiter;
pub(super) mod output;
pub(super) mod polyak_step;
pub(super) mod rescaled;
pub(super) mod schedule;
pub(super) mod search;
pub(super) mod weight_sizes;

//! Layers and losses, as functions of a flat parameter vector and as libtorch computes them.

mod backend;
pub(crate) mod dropout;
pub(crate) mod graph;
pub(crate) mod images;
pub(crate) mod loss;
pub(crate) mod pass;

pub(crate) use self::backend::{Backend, ChannelsLast, Gradient, Libtorch, MicroBatch, Shortcut};

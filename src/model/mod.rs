//! Networks: from a YAML description to a loss on a flat parameter vector.

mod builder;
pub(crate) mod catalogue;
mod classifier;
mod description;
mod dropout;
mod factored;
mod families;
mod feed;
mod image_feed;
mod kernels;
mod network;
#[cfg(test)]
mod tests;

pub(crate) use self::catalogue::Model;
pub(crate) use self::classifier::{Classifier, ClassifierOptions};

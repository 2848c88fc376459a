//! Networks: from a YAML description or a TorchScript file to a loss on a flat parameter vector.

mod builder;
pub(crate) mod catalogue;
mod description;
mod dropout;
mod factored;
mod families;
mod feed;
mod image_feed;
mod kernels;
mod layered;
mod learner;
mod loss;
mod net;
mod network;
mod script_file;
mod scripted;
#[cfg(test)]
mod tests;

pub(crate) use self::catalogue::Model;
pub(crate) use self::description::Description;
pub(crate) use self::learner::Learner;
pub(crate) use self::net::NetOptions;

//! Networks as tasks: from the spec's `model:` to a loss on labelled samples.

mod batcher;
mod builder;
pub(crate) mod catalogue;
mod description;
mod ensemble;
mod families;
mod folds;
mod frozen_start;
mod graph_module;
mod image_batches;
mod linear_start;
pub(crate) mod lookup;
mod module;
pub(crate) mod published;
mod script;
mod supervised;
#[cfg(test)]
mod tests;
mod transformer;
mod upload;

#[cfg(test)]
pub(crate) use self::builder::Signature;
pub(crate) use self::catalogue::Model;
pub(crate) use self::description::{Description, Pretrained, Script, Transformer};
pub(crate) use self::frozen_start::MAX_KEPT_BYTES;
pub(crate) use self::module::{CannotFreeze, ModuleOptions, StoredRun};
pub(crate) use self::supervised::Supervised;

//! Networks as tasks: from the spec's `model:` to a loss on labelled samples.

mod batcher;
mod builder;
pub(crate) mod catalogue;
mod description;
mod families;
mod graph_module;
mod module;
mod script_file;
mod script_module;
mod supervised;
#[cfg(test)]
mod tests;

pub(crate) use self::catalogue::Model;
pub(crate) use self::description::Description;
pub(crate) use self::module::ModuleOptions;
pub(crate) use self::supervised::Supervised;

//! The files of `configs/`, compiled in so that they can be named from any folder.

use std::path::{Component, Path, PathBuf};

#[derive(Clone, Copy)]
pub(crate) struct Shipped {
    /// Its path under `configs/`, without `.yaml`.
    pub name: &'static str,
    pub text: &'static str,
}

pub(crate) const ALL: &[Shipped] = include!(concat!(env!("OUT_DIR"), "/configs.rs"));

/// By its name, with or without `configs/` and `.yaml`.
pub(crate) fn find(typed: &Path) -> Option<Shipped> {
    let mut plain = PathBuf::new();
    for part in typed.components() {
        match part {
            Component::CurDir => {}
            Component::ParentDir if plain.pop() => {}
            part => plain.push(part),
        }
    }
    let name = plain.strip_prefix("configs").unwrap_or(&plain).to_str()?.replace('\\', "/");
    ALL.iter().find(|config| config.name == name.strip_suffix(".yaml").unwrap_or(&name)).copied()
}

impl Shipped {
    /// The one that this one names in `extends`.
    pub fn base(self, typed: &str) -> Option<Self> {
        find(&Path::new(self.name).with_file_name(typed))
    }
}

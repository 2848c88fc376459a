//! What each family of published models provides.

use anyhow::Result;

use super::preparation::Preparation;
use crate::model::builder::Builder;

pub(super) trait Family {
    /// With its publisher's names, from images of three channels to a new head.
    fn build(&self, builder: &mut Builder) -> Result<()>;

    fn names(&self) -> Names;

    /// For a model that comes without a word on its images.
    fn usual_preparation(&self) -> Preparation;
}

#[derive(Clone, Copy)]
pub(crate) struct Names {
    /// The module that is new.
    pub head: &'static str,
    /// What all the others start with. A file of a model with no head leaves it out.
    pub prefix: &'static str,
    /// Modules of such a file that a classifier has no use for.
    pub unused: &'static [&'static str],
}

impl Names {
    pub fn is_in_head(self, name: &str) -> bool {
        is_in(name, self.head)
    }

    /// Our name for a tensor of the model's file, if it is loaded.
    pub fn of_stored(self, name: &str) -> Option<String> {
        let bare = name.strip_prefix(self.prefix).unwrap_or(name);
        let is_left = self.is_in_head(name) || self.unused.iter().any(|module| is_in(bare, module));
        (!is_left).then(|| format!("{}{bare}", self.prefix))
    }
}

fn is_in(name: &str, module: &str) -> bool {
    name.strip_prefix(module).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

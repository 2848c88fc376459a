//! The files that a run starts from. Its folder keeps copies, so that it can be resumed and used
//! whatever becomes of the originals.

use std::path::Path;

use anyhow::Result;

use crate::io::text::read_whole;

pub(crate) const SCRIPT: &str = "start_network.pt";
pub(crate) const INIT: &str = "start_weights.safetensors";

pub(crate) struct Attachment {
    /// The copy's, in the run folder.
    pub name: &'static str,
    pub bytes: Vec<u8>,
}

impl Attachment {
    /// Reads the copy in `folder` if there is one, and else the `original`.
    pub fn read(name: &'static str, original: &Path, folder: Option<&Path>) -> Result<Self> {
        let copy = folder.map(|folder| folder.join(name)).filter(|copy| copy.exists());
        Ok(Self { name, bytes: read_whole(copy.as_deref().unwrap_or(original))? })
    }
}

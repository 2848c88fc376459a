//! A run folder's `preprocessing.json`.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::data::Preprocessing;
use crate::io::text::read_whole;

pub(super) const PREPROCESSING: &str = "preprocessing.json";

pub(crate) fn read(folder: &Path) -> Result<Preprocessing> {
    let path = folder.join(PREPROCESSING);
    ensure!(
        path.exists(),
        "{} is missing. Only a model, or a logistic, least_squares or lp problem, takes new files",
        path.display()
    );
    let read = serde_json::from_slice(&read_whole(&path)?).map_err(Into::into);
    read.and_then(Preprocessing::checked).with_context(|| {
        format!("{} is damaged, and --resume {} writes it again", path.display(), folder.display())
    })
}

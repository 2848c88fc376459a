//! Installs a named data set that is not on disk, from its archive or else from its server.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::download::{self, Installer};
use super::sources::Source;
use crate::io::console;
use crate::io::failure::Outage;

pub(super) const OFFLINE: &str = "AUTOSTEP_OFFLINE";

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Fetch {
    Download,
    /// An archive on disk may still be unpacked.
    Offline,
    /// Nothing is written either.
    Never,
}

impl Fetch {
    pub fn from_environment() -> Self {
        let setting = env::var(OFFLINE).unwrap_or_default().to_lowercase();
        match setting.as_str() {
            "" | "0" | "false" | "no" => Self::Download,
            _ => Self::Offline,
        }
    }
}

/// A data set or a model that is not on disk, and could be downloaded.
#[derive(Debug, thiserror::Error)]
#[error("{name} is not on this machine, and {forbidder} forbids downloading it. {instructions}")]
pub(crate) struct Missing {
    pub name: String,
    /// The variable that does.
    pub forbidder: &'static str,
    pub instructions: String,
}

/// Puts `source` in `target`, and gives what `search` then finds. An archive may lie in `folders`.
pub(super) fn install(
    source: &Source,
    target: &Path,
    folders: &[&Path],
    fetch: Fetch,
    search: impl Fn() -> Option<Vec<PathBuf>>,
) -> Result<Vec<PathBuf>> {
    let instructions = instructions(source, target);
    let outage = |error| Outage(anyhow::anyhow!("{error:#}. {instructions}")).into();
    // Runs that start together take turns, and all but the first then find the set.
    let install = |work: &dyn Fn(&Installer) -> Result<()>| {
        let installer = Installer::start(source.name, target)?;
        search().map_or_else(|| work(&installer), |_| Ok(()))?;
        search().with_context(|| format!("{} was removed meanwhile", target.display()))
    };
    for (format, archive) in archives(source, folders) {
        if fetch == Fetch::Never {
            let instructions = format!("It would first try to unpack {}", archive.display());
            bail!(Missing { name: source.name.into(), forbidder: OFFLINE, instructions });
        }
        console::note(format!("unpacking {} into {}", archive.display(), target.display()));
        match install(&|installer| installer.install(format, std::slice::from_ref(&archive))) {
            // Most likely another program's download, which was cut short.
            Err(error) if !error.is::<Outage>() => console::alert(format!("warning: {error:#}")),
            installed => return installed.map_err(outage),
        }
    }
    if fetch != Fetch::Download {
        bail!(Missing { name: source.name.into(), forbidder: OFFLINE, instructions });
    }
    let routes = download::routes(source)?;
    install(&|installer| installer.download(source, &routes)).map_err(outage)
}

/// The set's archives that lie in `folders`, still packed.
fn archives<'a>(source: &'a Source, folders: &[&Path]) -> Vec<(&'a Source<'a>, PathBuf)> {
    let mut found = Vec::new();
    for format in source.formats() {
        for download in format.downloads.iter().filter(|download| download.is_archive()) {
            let paths = folders.iter().map(|folder| folder.join(download.file));
            found.extend(paths.filter(|path| path.is_file()).map(|path| (format, path)));
        }
    }
    found
}

fn instructions(source: &Source, target: &Path) -> String {
    let downloads = |format: &Source| {
        Vec::from_iter(format.downloads.iter().map(|download| download.file)).join(", ")
    };
    format!(
        "To install it by hand, put {} from {} in {}, or point data.root at a folder that has {}. \
         AUTOSTEP_MIRROR names another server",
        Vec::from_iter(source.formats().map(downloads)).join(" or "),
        source.mirrors[0],
        target.display(),
        Vec::from_iter(source.formats().map(|format| format.files.join(", "))).join(" or "),
    )
}

//! Finds a named data set on disk, and has it downloaded if it is nowhere.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::install::install;
use super::sources::{self, Source};
use crate::data::Fetch;
use crate::io::environment;
use crate::yaml::path::expand_home;

/// Searched when no `root` is given: torchvision's customary root, and Debian's.
const USUAL_PLACES: [&str; 2] = ["data", "/usr/share/datasets"];

/// The paths of `source.files`.
pub(crate) fn files(source: &Source, root: Option<&Path>, fetch: Fetch) -> Result<Vec<PathBuf>> {
    let base = root.map_or_else(cache, |root| Ok(root.into()))?;
    let target = base.join(source.name);
    let places = |format| {
        let mut folders = subfolders(format, &base);
        match root {
            // Last, since MNIST and Fashion-MNIST share their file names.
            Some(root) => folders.extend([root.into(), root.join("raw")]),
            None => {
                folders.extend(USUAL_PLACES.iter().flat_map(|at| subfolders(format, at.as_ref())))
            }
        }
        folders.into_iter().map(move |folder| (format, folder))
    };
    let places = Vec::from_iter(source.formats().flat_map(places));
    let search = || places.iter().find_map(|(format, folder)| all_in(format, folder).ok());
    if let Some(files) = search() {
        return Ok(files);
    }
    // A copy of the user's that lacks a file is theirs to fix, not ours to mix with the original.
    let is_begun = |(format, folder): &&(&Source, PathBuf)| {
        folder.starts_with(&base) && format.files.iter().any(|file| find(folder, file).is_some())
    };
    if let Some((format, folder)) = places.iter().find(is_begun) {
        return all_in(format, folder);
    }
    if let Some(root) = root {
        check_root(source, root)?;
    }
    let usual = USUAL_PLACES.iter().filter(|_| root.is_none()).map(Path::new);
    let folders = Vec::from_iter([&*base, &*target].into_iter().chain(usual));
    install(source, &target, &folders, fetch, search)
}

fn check_root(source: &Source, root: &Path) -> Result<()> {
    let (shown, name, files) = (root.display(), source.name, source.files.join(", "));
    ensure!(!root.is_file(), "data.root: {shown} is a file. Give the folder that holds {files}");
    ensure!(
        root.is_dir(),
        "data.root: there is no folder {shown}. Give the one that holds {files}, or create it to \
         have {name} downloaded there"
    );
    Ok(())
}

/// The named sets that a run would find without downloading.
pub(crate) fn sets_at_hand() -> Vec<&'static str> {
    let is_at_hand = |source: &&Source| files(source, None, Fetch::Never).is_ok();
    sources::ALL.iter().filter(is_at_hand).map(|source| source.name).collect()
}

pub(crate) fn cache() -> Result<PathBuf> {
    let variable = |name| environment::variable(name).map(PathBuf::from);
    if let Some(folder) = variable("AUTOSTEP_DATA") {
        return Ok(expand_home(&folder));
    }
    let caches = variable("XDG_CACHE_HOME").or_else(|| Some(env::home_dir()?.join(".cache")));
    Ok(caches.context("there is no home folder for data. Set AUTOSTEP_DATA")?.join("autostep/data"))
}

/// Where large sets of images are kept decoded.
pub(crate) fn image_cache() -> Result<PathBuf> {
    Ok(cache()?.join("decoded"))
}

fn subfolders(source: &Source, base: &Path) -> Vec<PathBuf> {
    let own = base.join(source.name);
    let others = source.folders.iter().flat_map(|folder| [base.join(folder), own.join(folder)]);
    [own.clone()].into_iter().chain(others).collect()
}

fn find(folder: &Path, file: &str) -> Option<PathBuf> {
    // Windows archivers unpack `…-idx3-ubyte.gz` under the name stored in it, `….idx3-ubyte`.
    let names = ["", ".gz", ".bz2", ".xz"].map(|suffix| format!("{file}{suffix}"));
    let names = names.into_iter().chain([file.replace("-idx", ".idx")]);
    names.map(|name| folder.join(name)).find(|path| path.is_file())
}

fn all_in(source: &Source, folder: &Path) -> Result<Vec<PathBuf>> {
    let lacking = |file| {
        let (shown, name) = (folder.display(), source.name);
        format!("{shown} lacks {file}, which {name} needs. Put it there")
    };
    source.files.iter().map(|file| find(folder, file).with_context(|| lacking(file))).collect()
}

//! Finds a named data set on disk, and has it downloaded if it is nowhere.

use std::path::{Path, PathBuf};
use std::{env, fmt};

use anyhow::{Context, Result, bail, ensure};

use super::download::{self, Installer};
use super::sources::Source;
use crate::console;
use crate::failure::Outage;
use crate::yaml::path::expand_home;

/// Searched when no `root` is given: torchvision's customary root, and Debian's.
const USUAL_PLACES: [&str; 2] = ["data", "/usr/share/datasets"];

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
        let setting = env::var("AUTOSTEP_OFFLINE").unwrap_or_default().to_lowercase();
        match setting.as_str() {
            "" | "0" | "false" | "no" => Self::Download,
            _ => Self::Offline,
        }
    }
}

/// A data set that is not on disk, and could be downloaded.
#[derive(Debug)]
pub(crate) struct Missing {
    pub name: String,
    pub instructions: String,
}

impl fmt::Display for Missing {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { name, instructions } = self;
        write!(f, "{name} is not on this machine, and AUTOSTEP_OFFLINE forbids downloading it. ")?;
        f.write_str(instructions)
    }
}

impl std::error::Error for Missing {}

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
    // A copy of the user's that lacks a file is theirs to mend, not ours to mix with the original.
    let is_begun = |(format, folder): &&(&Source, PathBuf)| {
        folder.starts_with(&base) && format.files.iter().any(|file| find(folder, file).is_some())
    };
    if let Some((format, folder)) = places.iter().find(is_begun) {
        return all_in(format, folder);
    }
    if let Some(root) = root {
        check_root(source, root)?;
    }

    let instructions = instructions(source, &target);
    let outage = |error| Outage(anyhow::anyhow!("{error:#}. {instructions}")).into();
    // Runs that start together take turns, and all but the first then find the set.
    let install = |work: &dyn Fn(&Installer) -> Result<()>| {
        let installer = Installer::start(source.name, &target)?;
        search().map_or_else(|| work(&installer), |_| Ok(()))?;
        search().with_context(|| format!("{} was removed meanwhile", target.display()))
    };
    let usual = USUAL_PLACES.iter().filter(|_| root.is_none()).map(Path::new);
    let folders = Vec::from_iter([&*base, &*target].into_iter().chain(usual));
    for (format, archive) in archives(source, &folders) {
        if fetch == Fetch::Never {
            let instructions = format!("It would first try to unpack {}", archive.display());
            bail!(Missing { name: source.name.into(), instructions });
        }
        console::note(format!("unpacking {} into {}", archive.display(), target.display()));
        match install(&|installer| installer.install(format, std::slice::from_ref(&archive))) {
            // Most likely another program's download, which was cut short.
            Err(error) if !error.is::<Outage>() => console::alert(format!("warning: {error:#}")),
            installed => return installed.map_err(outage),
        }
    }
    if fetch != Fetch::Download {
        bail!(Missing { name: source.name.into(), instructions });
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
    use super::sources::*;
    let all =
        [MNIST, FASHION_MNIST, CIFAR10, CIFAR100, MUSHROOMS, W8A, COVTYPE, MADELON, MOVIELENS];
    all.iter()
        .filter(|source| files(source, None, Fetch::Never).is_ok())
        .map(|source| source.name)
        .collect()
}

pub(crate) fn cache() -> Result<PathBuf> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    if let Some(folder) = variable("AUTOSTEP_DATA") {
        return Ok(expand_home(&folder));
    }
    let caches = variable("XDG_CACHE_HOME").or_else(|| Some(env::home_dir()?.join(".cache")));
    Ok(caches.context("there is no home folder for data. Set AUTOSTEP_DATA")?.join("autostep/data"))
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

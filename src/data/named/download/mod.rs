//! Installs a named data set from its server or from an archive on disk, so that its folder appears
//! whole or not at all.

mod archive;
pub(super) mod network;
pub(super) mod transfer;

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::Result;

use self::network::Route;
pub(crate) use self::network::routes;
use super::sources::{Download, Source};
use crate::io::failure::cannot_write;
use crate::io::lock;

/// One process's turn at installing a set.
pub(crate) struct Installer<'a> {
    target: &'a Path,
    /// Where downloads gather. After a failure it stays, for the next call to go on from.
    staging: PathBuf,
    /// `None` on a file system with no locks, where each process has a staging folder of its own.
    lock: Option<File>,
}

impl<'a> Installer<'a> {
    /// Waits for any other process that is installing the set `name` as `target`.
    pub fn start(name: &str, target: &'a Path) -> Result<Self> {
        let parent = target.parent().unwrap_or(Path::new(""));
        let beside = |end: &str| parent.join(format!(".{name}.{end}"));
        let file = fs::create_dir_all(parent).and_then(|()| File::create(beside("lock")));
        let file = file.map_err(cannot_write(parent))?;
        let lock = lock::wait_for(&file, &format!("fetching {name}")).then_some(file);
        let owner = if lock.is_some() { 0 } else { std::process::id() };
        let staging = beside(&format!("{owner}.partial"));
        fs::create_dir_all(&staging).map_err(cannot_write(&staging))?;
        Ok(Self { target, staging, lock })
    }

    /// Takes the first of the set's formats that the server has.
    pub fn download(&self, source: &Source, routes: &[Route]) -> Result<()> {
        let fetch = |download| transfer::fetch(routes, download, &self.staging);
        match (source.downloads.iter().map(fetch).collect::<Result<Vec<_>>>(), source.alternative) {
            (Err(error), Some(other)) if error.is::<transfer::Refused>() => {
                self.download(other, routes)
            }
            (files, _) => self.install(source, &files?),
        }
    }

    /// Unpacks those of `files` that are archives, and moves the others.
    pub fn install(&self, source: &Source, files: &[PathBuf]) -> Result<()> {
        let folder = self.staging.join("whole");
        _ = fs::remove_dir_all(&folder);
        fs::create_dir(&folder).map_err(cannot_write(&folder))?;
        let fill = |(download, path): (&Download, &PathBuf)| match download.is_archive() {
            true => archive::unpack(path, source.files, &folder),
            false => fs::rename(path, folder.join(download.file)).map_err(cannot_write(&folder)),
        };
        let filled = source.downloads.iter().zip(files).try_for_each(fill);
        filled.inspect_err(|_| _ = fs::remove_dir_all(&folder))?;
        // The target may be there already, with the user's archive in it.
        let move_each = |_| {
            let mut entries = folder.read_dir()?.flatten();
            entries.try_for_each(|file| fs::rename(file.path(), self.target.join(file.file_name())))
        };
        fs::rename(&folder, self.target).or_else(move_each).map_err(cannot_write(self.target))?;
        _ = fs::remove_dir_all(&self.staging);
        Ok(())
    }
}

impl Drop for Installer<'_> {
    fn drop(&mut self) {
        _ = match self.lock {
            Some(_) => fs::remove_dir(&self.staging),
            None => fs::remove_dir_all(&self.staging),
        };
    }
}

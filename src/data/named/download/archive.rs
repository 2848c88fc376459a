//! Takes a data set's files out of a tar or zip archive.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::data::formats::input;
use crate::data::named::sources::MAX_DOWNLOAD_BYTES;
use crate::io::failure::cannot_write;

/// The `wanted` files are written under our names and never the archive's, so no entry can reach
/// outside `folder`.
pub(super) fn unpack(archive: &Path, wanted: &[&str], folder: &Path) -> Result<()> {
    let take = |path: &Path, content: &mut dyn Read| {
        let Some(name) = wanted.iter().find(|name| path.ends_with(name)) else { return Ok(()) };
        let mut bytes = Vec::new();
        let length = content.take(MAX_DOWNLOAD_BYTES).read_to_end(&mut bytes)? as u64;
        ensure!(
            length < MAX_DOWNLOAD_BYTES,
            "{name} is over the limit of {MAX_DOWNLOAD_BYTES} bytes"
        );
        let path = folder.join(name);
        let write = |mut file: File| file.write_all(&bytes).and_then(|()| file.sync_all());
        File::create(&path).and_then(write).map_err(cannot_write(&path))
    };
    let take_all = || {
        for_each_file(archive, take)?;
        for name in wanted {
            ensure!(folder.join(name).exists(), "it does not hold {name}");
        }
        Ok(())
    };
    take_all().with_context(|| format!("cannot unpack {}", archive.display()))
}

fn for_each_file(archive: &Path, each: impl Fn(&Path, &mut dyn Read) -> Result<()>) -> Result<()> {
    if archive.extension().is_some_and(|extension| extension == "zip") {
        let mut zip = zip::ZipArchive::new(File::open(archive)?)?;
        for index in 0..zip.len() {
            let mut entry = zip.by_index(index)?;
            if entry.is_file() {
                each(&entry.mangled_name()?, &mut entry)?;
            }
        }
        return Ok(());
    }
    let mut tar = tar::Archive::new(input::open(archive)?);
    for entry in tar.entries()? {
        let mut entry = entry?;
        if entry.header().entry_type().is_file() {
            let path = entry.path()?.into_owned();
            each(&path, &mut entry)?;
        }
    }
    // gzip's checksum comes after the last entry.
    std::io::copy(&mut tar.into_inner(), &mut std::io::sink())?;
    Ok(())
}

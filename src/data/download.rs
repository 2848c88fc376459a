//! Downloads a data set, so that its folder appears whole or not at all.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use md5::{Digest, Md5};

use super::input;
use super::sources::{Check, Download, Source};
use crate::console;

const ATTEMPTS: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(if cfg!(test) { 1 } else { 1000 });
/// Over ten times the largest set that can be named.
const MAX_BYTES: u64 = 2 << 30;
const BAR: &str = "{bar:30} {bytes}/{total_bytes} {bytes_per_sec}, {eta} left";

pub(super) fn install(source: &Source, target: &Path) -> Result<()> {
    let parent = target.parent().unwrap_or(Path::new(""));
    let unwritable = || format!("cannot write to {}", parent.display());
    fs::create_dir_all(parent).with_context(unwritable)?;
    // Runs started together wait here for one download. Without locks each makes its own.
    let lock = File::create(parent.join(format!(".{}.lock", source.name)));
    let lock = lock.with_context(unwritable)?;
    let is_locked = lock.lock().is_ok();
    let is_installed = || {
        let has = |name: &str| target.join(name).exists();
        has(source.files[0]) || has(source.downloads[0].file) && !is_archive(&source.downloads[0])
    };
    if is_installed() {
        return Ok(());
    }

    // Under the lock the name is fixed, so that each attempt clears what a killed one left.
    let owner = if is_locked { 0 } else { std::process::id() };
    let staging = parent.join(format!(".{}.{owner}.partial", source.name));
    _ = fs::remove_dir_all(&staging);
    fs::create_dir(&staging).with_context(unwritable)?;
    let installed = fill(source, &staging).and_then(|()| match fs::rename(&staging, target) {
        Err(_) if is_installed() => Ok(()),
        moved => moved.with_context(|| format!("cannot create {}", target.display())),
    });
    _ = fs::remove_dir_all(&staging);
    installed
}

fn is_archive(download: &Download) -> bool {
    download.file.ends_with(".tar.gz") || download.file.ends_with(".zip")
}

fn fill(source: &Source, folder: &Path) -> Result<()> {
    for download in source.downloads {
        let path = folder.join(download.file);
        fetch_with_retries(source.mirrors, download, &path)?;
        if is_archive(download) {
            unpack(&path, source.files, folder)
                .with_context(|| format!("cannot unpack {}", download.file))?;
            fs::remove_file(&path)?;
        }
    }
    Ok(())
}

fn fetch_with_retries(mirrors: &[&str], download: &Download, path: &Path) -> Result<()> {
    let mut attempt = 0;
    loop {
        let url = format!("{}{}", mirrors[attempt as usize % mirrors.len()], download.file);
        console::note(format!("downloading {url}"));
        let Err(error) = fetch(&url, &download.check, path) else { return Ok(()) };
        attempt += 1;
        if attempt == ATTEMPTS {
            return Err(error.context(format!("cannot download {url} in {ATTEMPTS} attempts")));
        }
        console::note(format!("that failed: {error:#}"));
        std::thread::sleep(FIRST_PAUSE * 2u32.pow(attempt - 1));
    }
}

fn fetch(url: &str, check: &Check, path: &Path) -> Result<()> {
    let mut config = ureq::Agent::config_builder()
        .timeout_connect(Some(Duration::from_secs(20)))
        .timeout_recv_response(Some(Duration::from_secs(60)))
        .timeout_recv_body(Some(Duration::from_secs(3600)));
    if cfg!(test) {
        config = config.proxy(None);
    }
    let body = config.build().new_agent().get(url).call()?.into_body();
    let length = body.content_length().unwrap_or(0);
    ensure!(length <= MAX_BYTES, "the server offers {length} bytes, over the limit of {MAX_BYTES}");
    let bar = console::bar(length, BAR);
    let mut body = body.into_with_config().limit(MAX_BYTES).reader();
    let mut file = File::create(path)?;
    let mut hasher = Md5::new();
    let mut buffer = vec![0; 1 << 16];
    while let count @ 1.. = body.read(&mut buffer)? {
        file.write_all(&buffer[..count])?;
        hasher.update(&buffer[..count]);
        bar.as_ref().inspect(|bar| bar.inc(count as u64));
    }
    file.sync_all()?;
    match *check {
        Check::Md5(md5) => {
            let found: String =
                hasher.finalize().iter().map(|byte| format!("{byte:02x}")).collect();
            ensure!(found == md5, "its MD5 checksum is {found}, not {md5}");
        }
        Check::Lines(lines) => {
            let mut found = 0;
            input::for_each_line(path, |line, _| {
                found += usize::from(!line.trim().is_empty());
                Ok(())
            })?;
            ensure!(found == lines, "it has {found} lines, not {lines}");
        }
    }
    Ok(())
}

/// Takes the `wanted` files out of an archive. They are written under our names and never the
/// archive's, so no entry can reach outside `folder`.
fn unpack(archive: &Path, wanted: &[&str], folder: &Path) -> Result<()> {
    let take = |path: &Path, content: &mut dyn Read| -> io::Result<()> {
        let Some(name) = wanted.iter().find(|name| path.ends_with(name)) else { return Ok(()) };
        let mut file = File::create(folder.join(name))?;
        if io::copy(&mut content.take(MAX_BYTES), &mut file)? == MAX_BYTES {
            return Err(io::Error::other(format!("{name} is over the limit of {MAX_BYTES} bytes")));
        }
        file.sync_all()
    };
    if archive.extension().is_some_and(|extension| extension == "zip") {
        let mut zip = zip::ZipArchive::new(File::open(archive)?)?;
        for index in 0..zip.len() {
            let mut entry = zip.by_index(index)?;
            if entry.is_file() {
                take(&entry.mangled_name()?, &mut entry)?;
            }
        }
    } else {
        for entry in tar::Archive::new(input::open(archive)?).entries()? {
            let mut entry = entry?;
            if entry.header().entry_type().is_file() {
                let path = entry.path()?.into_owned();
                take(&path, &mut entry)?;
            }
        }
    }
    for name in wanted {
        ensure!(folder.join(name).exists(), "it does not hold {name}");
    }
    Ok(())
}

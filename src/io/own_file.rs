//! A file under a name that the user gave. It replaces only what we can show that we wrote: a hidden
//! receipt beside it has the hash of that.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use xxhash_rust::xxh3::Xxh3;

use super::failure::{blame_input, cannot_read, cannot_write};

/// Passes bytes on, and keeps their hash and the first failure, which writers above it would reword.
struct Hashing<W> {
    inner: W,
    hasher: Xxh3,
    failure: Option<io::Error>,
}

impl<W> Hashing<W> {
    fn new(inner: W) -> Self {
        Self { inner, hasher: Xxh3::new(), failure: None }
    }

    fn hash(&self) -> String {
        format!("{:032x}", self.hasher.digest128())
    }
}

impl<W: Write> Write for Hashing<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.inner.write_all(bytes);
        written.map_err(|error| io::Error::from(self.failure.get_or_insert(error).kind()))?;
        self.hasher.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

fn beside(path: &Path, ending: &str) -> PathBuf {
    path.with_file_name(format!(
        ".{}.{ending}",
        path.file_name().unwrap_or_default().to_string_lossy()
    ))
}

fn receipt_of(path: &Path) -> PathBuf {
    beside(path, "autostep")
}

/// Refuses a `path` that holds anything but our own, unchanged output. It gives the hash of that.
pub(crate) fn check(path: &Path) -> Result<Option<String>> {
    let shown = path.display();
    let Ok(about) = path.metadata() else {
        let folder = path.parent().filter(|folder| *folder != Path::new(""));
        ensure!(
            folder.is_none_or(Path::is_dir),
            "--out: the folder of {shown} doesn't exist. Make it"
        );
        return Ok(None);
    };
    ensure!(about.is_file(), "--out: {shown} is not a file. Give a file's name");
    if about.len() == 0 {
        return Ok(None);
    }
    let (receipt, mut content) =
        (fs::read_to_string(receipt_of(path)).unwrap_or_default(), Hashing::new(io::sink()));
    if !receipt.is_empty() {
        File::open(path)
            .and_then(|mut file| io::copy(&mut file, &mut content))
            .with_context(cannot_read(path))?;
    }
    let hash = content.hash();
    ensure!(
        receipt.lines().any(|line| line == hash),
        "--out: {shown} exists, and is not known to be our own unchanged output. Remove it, or give \
         another file"
    );
    Ok(Some(hash))
}

/// The file appears whole or not at all.
pub(crate) fn write(
    path: &Path,
    fill: impl FnOnce(&mut (dyn Write + Send)) -> Result<()>,
) -> Result<()> {
    let partial = beside(path, &format!("{}.partial", std::process::id()));
    let write = || {
        let file = File::create(&partial).map_err(cannot_write(path))?;
        let mut out = BufWriter::with_capacity(1 << 16, Hashing::new(file));
        let filled = fill(&mut out).and_then(|()| Ok(out.flush()?));
        let (mut content, _) = out.into_parts();
        content.failure.take().map_or(filled, |error| Err(cannot_write(path)(error)))?;
        content.inner.sync_data().map_err(cannot_write(path))?;
        // With the earlier hash too, in case the process is killed before the file is replaced.
        let hashes = check(path).map_err(blame_input)?.into_iter().chain([content.hash()]);
        fs::write(receipt_of(path), String::from_iter(hashes.map(|hash| hash + "\n")))
            .and_then(|()| fs::rename(&partial, path))
            .map_err(cannot_write(path))
    };
    write().inspect_err(|_| _ = fs::remove_file(&partial))
}

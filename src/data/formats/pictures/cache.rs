//! Keeps a large set's decoded images in a file, and maps that, so that the system may take their
//! memory back at any time. A file gets its name only once it is whole, and never changes after.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use bytes::Bytes;
use indicatif::HumanBytes;
use memmap2::Mmap;
use tch::Kind;
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::set::{Decoded, Failures, Request};
use crate::io::failure::{Outage, cannot_write};
use crate::io::{console, lock};

/// A set is large from so many bytes, in its files or in its pixels.
const LARGE: u64 = 128 << 20;
/// To be raised when a block's layout or an image's pixels change.
const FORMAT: u32 = 1;

/// Where the pixels lie.
#[derive(Clone, Copy)]
pub(crate) enum Storage<'a> {
    Memory,
    /// For a large set, or if it `is_demanded`, a file that later runs find by the set's `name`.
    Cache {
        name: &'a str,
        is_demanded: bool,
    },
    /// For a large set, a file that goes with the process.
    Temporary,
}

/// Files go in the `folder`, if there is one and it can be written to.
pub(crate) fn read(request: Request, storage: Storage, folder: Result<PathBuf>) -> Result<Decoded> {
    let (name, is_demanded) = match storage {
        Storage::Memory => return request.in_memory(),
        Storage::Cache { name, is_demanded } => (Some(name), is_demanded),
        Storage::Temporary => (None, false),
    };
    let (stamp, file_bytes) = stamp(request.files);
    let weight = (request.block_bytes(Kind::Uint8) as u64).max(name.map_or(0, |_| file_bytes));
    if weight < LARGE && !is_demanded {
        return request.in_memory();
    }
    let key = format!("{FORMAT} {name:?} {:?} {:?}", request.resizing, request.version);
    let entry = folder.map(|folder| Entry {
        request,
        folder,
        stem: format!("{:016x}", xxh3_64(key.as_bytes())),
        ending: format!("{stamp:016x}.images"),
    });
    if let Some(found) = entry.as_ref().ok().and_then(Entry::find) {
        return Ok(found);
    }
    match entry.and_then(|entry| Ok((entry.open_lock()?, entry))) {
        Ok((lock, entry)) if name.is_some() => entry.fill(&lock),
        Ok((_, entry)) => entry.write(None),
        Err(error) if is_demanded => Err(error),
        Err(error) => {
            console::note(format!(
                "note: the images are held in memory, as they can't be cached: {error:#}"
            ));
            request.in_memory()
        }
    }
}

/// A hash that changes with any of the files, and their bytes in all.
fn stamp(files: &[PathBuf]) -> (u64, u64) {
    let (mut hasher, mut bytes) = (Xxh3::new(), 0);
    for path in files {
        let about = path.metadata().ok();
        let marks =
            about.as_ref().map(|about| (about.len(), about.modified().ok(), changed(about)));
        hasher.update(format!("{path:?} {marks:?}").as_bytes());
        bytes += about.map_or(0, |about| about.len());
    }
    (hasher.digest(), bytes)
}

/// Unlike the time of modification, `cp -p` and `tar` can't set it back.
#[cfg(unix)]
fn changed(about: &fs::Metadata) -> [i64; 2] {
    use std::os::unix::fs::MetadataExt;
    [about.ctime(), about.ctime_nsec()]
}

#[cfg(not(unix))]
fn changed(_: &fs::Metadata) -> [i64; 2] {
    [0; 2]
}

/// A set's place in the cache.
struct Entry<'a> {
    request: Request<'a>,
    folder: PathBuf,
    /// Which set it is, and at what size.
    stem: String,
    /// Which state of its files.
    ending: String,
}

impl Entry<'_> {
    fn path(&self, ending: &str) -> PathBuf {
        self.folder.join(format!("{}.{ending}", self.stem))
    }

    fn find(&self) -> Option<Decoded> {
        self.map(&File::open(self.path(&self.ending)).ok()?, Vec::new()).ok()
    }

    fn map(&self, file: &File, failures: Failures) -> Result<Decoded> {
        // SAFETY: no process writes to a file that is whole. Another takes its name, and this stays.
        let map = unsafe { Mmap::map(file) }.map_err(|error| {
            Outage(anyhow!(
                "cannot map the images in {}: {error}. Raise `ulimit -v`",
                self.folder.display()
            ))
        })?;
        let mut decoded = self.request.parse(Bytes::from_owner(map), failures)?;
        decoded.images.is_mapped = true;
        Ok(decoded)
    }

    fn open_lock(&self) -> Result<File> {
        fs::create_dir_all(&self.folder)
            .and_then(|()| File::create(self.path("lock")))
            .map_err(cannot_write(&self.folder))
    }

    fn fill(&self, lock: &File) -> Result<Decoded> {
        // Some cluster file systems have no locks. Then each process decodes for itself.
        let is_alone = lock::wait_for(lock, "decoding these images");
        if let Some(found) = self.find() {
            return Ok(found);
        }
        // What a killed process began, and the set as it once was.
        for file in self.folder.read_dir().into_iter().flatten().flatten().filter(|_| is_alone) {
            let name = file.file_name().to_string_lossy().into_owned();
            if name.starts_with(&self.stem) && !name.ends_with("lock") {
                _ = fs::remove_file(file.path());
            }
        }
        let whole = self.path(&self.ending);
        console::note(format!(
            "decoding {} images into {} ({}), which later runs reuse",
            self.request.files.len(),
            whole.display(),
            HumanBytes(self.request.block_bytes(Kind::Uint8) as u64)
        ));
        self.write(Some(&whole))
    }

    /// With no name for the `whole` file, not even a kill leaves it behind.
    fn write(&self, whole: Option<&Path>) -> Result<Decoded> {
        // Two machines may share the folder, and a process id.
        let unique = RandomState::new().hash_one(());
        let partial = self.path(&format!("{unique:016x}.partial"));
        let open = |_| {
            let file = File::options()
                .read(true)
                .write(true)
                .create(true)
                .truncate(true)
                .open(&partial)?;
            if whole.is_none() {
                _ = fs::remove_file(&partial);
            }
            Ok(file)
        };
        let written = self.request.write(open).and_then(|(file, failures)| {
            if let Some(whole) = whole {
                file.sync_data()?;
                fs::rename(&partial, whole)?;
            }
            Ok((file, failures))
        });
        _ = fs::remove_file(&partial);
        match written {
            Ok((file, failures)) => self.map(&file, failures),
            // An image that can't be read comes with a message of its own.
            Err(error) if error.chain().count() > 1 || !error.is::<io::Error>() => Err(error),
            Err(error) => {
                let error = cannot_write(&self.folder)(error.downcast()?);
                Err(Outage(anyhow!("{error}, or name another in AUTOSTEP_DATA")).into())
            }
        }
    }
}

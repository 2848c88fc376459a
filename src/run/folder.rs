//! The run folder: claiming one, and writing its files so that a kill never leaves half of one.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use serde::Serialize;

use super::Experiment;
use super::attachment::{INIT, SCRIPT};
use super::preprocessing_file::PREPROCESSING;
use crate::io::failure::cannot_write;
use crate::model::published::files::{KEPT_CONFIGS, KEPT_WEIGHTS};
use crate::sink::{MetricsFile, Sink, TensorBoard};
use crate::yaml::Override;

pub(crate) const CONFIG: &str = "config.yaml";
pub(crate) const METRICS: &str = "metrics.jsonl";
pub(crate) const SUMMARY: &str = "summary.json";
pub(crate) const CLASSES: &str = "scores_by_class.json";
pub(crate) const CHECKPOINT: &str = "checkpoint.safetensors";
pub(crate) const MODEL: &str = "model.safetensors";
/// In bytes. File systems allow 255.
const LONGEST_NAME: usize = 150;

/// A run folder that this process alone may write to.
pub(crate) struct Folder {
    path: PathBuf,
    /// Its lock is the folder's. The system drops it when the process ends, however that happens.
    /// Only rank 0 has it, and on other ranks nothing is written.
    metrics: Option<File>,
}

impl Folder {
    /// For a rank other than 0, which at most reads from it.
    pub fn unclaimed(path: &Path) -> Self {
        Self { path: path.into(), metrics: None }
    }

    pub fn create(path: &Path) -> Result<Self> {
        fs::create_dir_all(path).map_err(cannot_write(path))?;
        let folder = Self::claim(path)?;
        check_vacant(path)?;
        Ok(folder)
    }

    /// A new folder under `runs/<name>/`, named after the overrides.
    pub fn create_fresh(name: &str, overrides: &[Override]) -> Result<Self> {
        let parent = Path::new("runs").join(file_name(name));
        fs::create_dir_all(&parent).map_err(cannot_write(&parent))?;
        let stem =
            file_name(&Vec::from_iter(overrides.iter().filter_map(Override::label)).join(","));
        let mut path = parent.join(&stem);
        // Creating a folder is atomic, so runs that start together get different ones.
        for number in 2u64.. {
            match fs::create_dir(&path) {
                Ok(()) => break,
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                Err(error) => return Err(cannot_write(&path)(error)),
            }
            path = parent.join(format!("{stem}_run{number}"));
        }
        Self::create(&path)
    }

    pub fn claim(path: &Path) -> Result<Self> {
        let mut options = File::options();
        let opened = options.read(true).write(true).create(true).open(path.join(METRICS));
        let metrics = opened.map_err(cannot_write(&path.join(METRICS)))?;
        match metrics.try_lock() {
            Err(TryLockError::WouldBlock) => bail!(
                "{} is in use by another process. Wait for it to end, or use another folder",
                path.display()
            ),
            // Some cluster file systems have no locks, and refusing to run there helps nobody.
            Err(TryLockError::Error(error)) => crate::io::console::note(format!(
                "note: {} can't be locked ({error}). Don't start a second process in it",
                path.display()
            )),
            Ok(()) => {}
        }
        Ok(Self { path: path.into(), metrics: Some(metrics) })
    }

    pub fn is_claimed(&self) -> bool {
        self.metrics.is_some()
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// Whether any step's outcome is stored here.
    pub fn has_results(&self) -> bool {
        let rows = fs::read(self.file(METRICS)).unwrap_or_default();
        let is_step = |line: &[u8]| line.ends_with(b"\n") && !line.starts_with(b"{\"step\":0,");
        self.file(MODEL).exists() || rows.split_inclusive(|&byte| byte == b'\n').any(is_step)
    }

    /// Readies the folder for the steps after `resumed_at`, and opens its logs.
    pub fn begin(
        &self,
        run: &mut Experiment,
        resumed_at: Option<u64>,
        seconds: f64,
    ) -> Result<Vec<Box<dyn Sink>>> {
        let Some(metrics) = &self.metrics else { return Ok(Vec::new()) };
        self.write(CONFIG, run.spec.to_yaml()?.as_bytes())?;
        for file in run.attachments.drain(..).filter(|file| !self.file(file.name).exists()) {
            self.write(file.name, &file.bytes)?;
        }
        if let Some(preprocessing) = &run.preprocessing {
            self.write_json(PREPROCESSING, preprocessing)?;
        }
        // A run that goes on must not look ended. Its checkpoint has the same weights.
        for stale in [SUMMARY, CLASSES, MODEL].map(|name| self.file(name)) {
            if stale.exists() {
                fs::remove_file(&stale).map_err(cannot_write(&stale))?;
            }
        }
        let mut board = TensorBoard::create(&self.path, &run.spec, seconds)?;
        let mut metrics = MetricsFile::new(self.file(METRICS), metrics.try_clone()?);
        metrics.rewind(resumed_at, &mut board)?;
        Ok(vec![Box::new(metrics), Box::new(board)])
    }

    pub fn write_json(&self, name: &str, value: &impl Serialize) -> Result<()> {
        self.write(name, (serde_json::to_string_pretty(value)? + "\n").as_bytes())
    }

    /// Replaces the file `name` in one move.
    pub fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        if !self.is_claimed() {
            return Ok(());
        }
        write_atomically(&self.file(name), &self.file(&format!(".{name}.partial")), bytes)
    }
}

pub(crate) fn check_is_run(path: &Path) -> Result<()> {
    ensure!(
        path.join(CONFIG).is_file(),
        "{} is not a run folder: it has no {CONFIG}. Give the folder that a run wrote to",
        path.display()
    );
    Ok(())
}

/// Other files may be there, such as the log that a job script redirects to.
pub(crate) fn check_vacant(path: &Path) -> Result<()> {
    let shown = path.display();
    ensure!(!path.is_file(), "--out: {shown} is a file. Give a folder");
    let is_filled = |name: &str| fs::metadata(path.join(name)).is_ok_and(|file| file.len() > 0);
    let own = [
        CONFIG,
        METRICS,
        SUMMARY,
        CLASSES,
        CHECKPOINT,
        MODEL,
        PREPROCESSING,
        SCRIPT,
        INIT,
        KEPT_CONFIGS,
        KEPT_WEIGHTS,
    ];
    if let Some(name) = own.into_iter().find(|name| is_filled(name)) {
        bail!(
            "{shown} already holds a run's {name}, and is never overwritten. Continue it with \
             --resume {shown}, or choose another --out"
        );
    }
    Ok(())
}

/// Whether a process is running in this folder.
pub(crate) fn is_in_use(path: &Path) -> bool {
    let is_locked = |file: File| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock));
    File::open(path.join(METRICS)).is_ok_and(is_locked)
}

/// Replaces `path` in one move, by way of the file `partial`.
pub(crate) fn write_atomically(path: &Path, partial: &Path, bytes: &[u8]) -> Result<()> {
    let write = || {
        let mut file = File::create(partial)?;
        file.write_all(bytes)?;
        file.sync_data()?;
        fs::rename(partial, path)
    };
    write().inspect_err(|_| _ = fs::remove_file(partial)).map_err(cannot_write(path))
}

/// `text` as a name that is safe on every file system and needs no quotes in a shell.
pub(crate) fn file_name(text: &str) -> String {
    let is_safe = |c: char| c.is_alphanumeric() || ".,=+-_".contains(c);
    let words = text.split(|c| !is_safe(c)).filter(|word| !word.is_empty());
    let name = Vec::from_iter(words).join("_");
    let name = name.trim_matches('.');
    let fitting = name.char_indices().take_while(|(at, _)| *at < LONGEST_NAME);
    if name.is_empty() { "default".into() } else { fitting.map(|(_, c)| c).collect() }
}

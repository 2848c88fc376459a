//! Finds run folders, and reads what a report needs of them.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde_json::Value as Json;

use crate::run::folder::{CONFIG, METRICS};
use crate::run::stored;
use crate::yaml;

pub(super) struct Run {
    pub folder: PathBuf,
    /// The spec, by dotted key.
    pub settings: Vec<(String, Json)>,
    /// `None` while the run has not come to its end.
    pub summary: Option<Json>,
    /// A value for each row, NaN where the row lacks the field.
    columns: HashMap<String, Vec<f64>>,
}

/// Every run in or under `folders`, each once.
pub(super) fn find(folders: &[PathBuf]) -> Result<Vec<Run>> {
    let (mut visited, mut found) = (HashSet::new(), Vec::new());
    for folder in folders {
        let shown = folder.display();
        ensure!(folder.is_dir(), "there is no folder {shown}. Give a run or sweep folder");
        let mut within = Vec::new();
        search(folder, &mut HashSet::new(), &mut within);
        ensure!(
            !within.is_empty(),
            "{shown} holds no runs: no folder in it has {CONFIG} and {METRICS}"
        );
        found.extend(within.into_iter().filter(|run| visited.insert(real(run))));
    }
    found.into_iter().map(Run::read).collect()
}

fn real(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.into())
}

/// Follows links, which people use to gather runs, but no folder twice.
fn search(folder: &Path, visited: &mut HashSet<PathBuf>, found: &mut Vec<PathBuf>) {
    if !visited.insert(real(folder)) {
        return;
    }
    if folder.join(CONFIG).is_file() && folder.join(METRICS).is_file() {
        found.push(folder.into());
    }
    let entries = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let mut inner = Vec::from_iter(entries.filter(|path| path.is_dir()));
    inner.sort();
    inner.iter().for_each(|path| search(path, visited, found));
}

impl Run {
    fn read(folder: PathBuf) -> Result<Self> {
        let mut config = stored::config(&folder)?;
        // A built-in model is stored as a bare name, and must line up with the named others.
        if let Some(model) = config.get_mut("model").filter(|model| model.is_string()) {
            *model = serde_json::json!({ "name": model });
        }
        let mut settings = yaml::flatten(&config);
        // A named set of images trains alike under every reader.
        if config["data"].get("path").is_none() {
            settings.retain(|(key, _)| key != "data.reader_version");
        }
        let summary = stored::summary(&folder).filter(|summary| summary["status"] != "interrupted");
        let (mut columns, mut rows) = (HashMap::<String, Vec<f64>>::new(), 0);
        stored::for_each_row(&folder, |row| {
            for (field, value) in row.as_object().into_iter().flatten() {
                let column = columns.entry(field.clone()).or_default();
                column.resize(rows, f64::NAN);
                column.push(value.as_f64().unwrap_or(f64::NAN));
            }
            rows += 1;
        })?;
        Ok(Self { folder, settings, summary, columns })
    }

    pub fn setting(&self, key: &str) -> &Json {
        self.settings.iter().find(|(name, _)| name == key).map_or(&Json::Null, |(_, value)| value)
    }

    pub fn status(&self) -> &str {
        self.summary.as_ref().and_then(|summary| summary["status"].as_str()).unwrap_or("unfinished")
    }

    pub fn has_diverged(&self) -> bool {
        self.status() == "diverged"
    }

    pub fn decays_to_zero(&self) -> bool {
        matches!(self.setting("rule.schedule.name").as_str(), Some("cosine" | "linear"))
    }

    /// Those that hold a number in some row.
    pub fn fields(&self) -> impl Iterator<Item = &str> {
        self.columns.keys().map(String::as_str).filter(|field| self.has(field))
    }

    pub fn has(&self, field: &str) -> bool {
        self.values(field).next().is_some()
    }

    pub fn values(&self, field: &str) -> impl Iterator<Item = f64> {
        self.points("step", field).map(|(_, value)| value)
    }

    /// The rows that have both fields.
    pub fn points(&self, x: &str, y: &str) -> impl Iterator<Item = (f64, f64)> {
        let column = |field| self.columns.get(field).into_iter().flatten().copied();
        column(x).zip(column(y)).filter(|(x, y)| x.is_finite() && y.is_finite())
    }
}

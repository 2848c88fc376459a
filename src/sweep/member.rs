//! One run of a sweep: its spec, its folder, and how far it has come.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serde_json::Value as Json;
use xxhash_rust::xxh3::xxh3_64;

use super::grid::Grid;
use crate::data::{Fetch, Loader};
use crate::device::DeviceChoice;
use crate::io::console;
use crate::run::attachment::Attachment;
use crate::run::folder::{self, Folder};
use crate::run::{Request, Validated, identity, stored, upgrade};
use crate::yaml::{Document, Override};

pub(super) struct Member {
    pub name: String,
    pub folder: PathBuf,
    /// With every default filled in but `threads`, which depends on the jobs.
    pub spec: Json,
    pub device: DeviceChoice,
}

/// For each point of the grid, its labels and a run for each seed.
pub(super) fn plan(
    base: &Document,
    grid: &Grid,
    request: &Request,
    parent: &Path,
    is_dry_run: bool,
) -> Result<Vec<(Vec<String>, Vec<Member>)>> {
    let fixed = request.overrides.iter().map(Override::parse).collect::<Result<Vec<_>>>()?;
    let mut loader = Loader::new(if is_dry_run { Fetch::Never } else { Fetch::from_environment() });
    // A sweep goes on as it began, or its runs could not be compared.
    let mut entries = parent.read_dir().into_iter().flatten().flatten();
    let upgrades = entries.any(|run| upgrade::is_needed(&run.path()));
    let mut shown = HashSet::new();
    let (keys, mut taken, mut points) = (grid.keys(), HashSet::new(), Vec::new());
    for cases in grid.points() {
        let labels = Vec::from_iter(cases.iter().map(|case| case.label.clone()));
        let settings = keys.iter().zip(&labels).map(|(key, label)| format!("{key}={label}"));
        let title = Vec::from_iter(settings).join(",");
        let changes = fixed.iter().chain(cases.iter().flat_map(|case| &case.changes));
        let mut names_method = false;
        let spec = base.with(changes).and_then(|document| {
            names_method =
                document.root.get("rule").is_some_and(|rule| rule.get("method").is_some());
            let document = if upgrades { upgrade::apply(document)? } else { document };
            request.validate(&document, &mut loader, is_dry_run)
        });
        let Validated { mut spec, data_hash, overview, attachments } =
            if title.is_empty() { spec? } else { spec.with_context(|| format!("at {title}"))? };
        overview.filter(|text| shown.insert(text.clone())).iter().for_each(console::note);

        let stem = unique_stem(&title, &mut taken);
        let name_of = |seed| format!("{stem}seed={seed}");
        if !names_method && spec.rule.0["name"] == "auto" {
            let stored = |seed| stored_method(&parent.join(name_of(seed)));
            if let Some(method) = grid.seeds(spec.seed).into_iter().find_map(stored) {
                spec.rule.0["method"] = method;
            }
        }
        let mut members = Vec::new();
        for seed in grid.seeds(spec.seed) {
            let name = name_of(seed);
            let (folder, device) = (parent.join(&name), spec.device);
            let mut member = Member { name, folder, device, spec: spec.to_json()? };
            member.spec["seed"] = seed.into();
            member.check_folder(data_hash.as_ref(), &attachments)?;
            members.push(member);
        }
        points.push((labels, members));
    }
    Ok(points)
}

/// What `auto` chose for a run that has begun, which a later release may not choose.
fn stored_method(folder: &Path) -> Option<Json> {
    let mut config = stored::config(folder).ok()?;
    Some(config.pointer_mut("/rule/method")?.take()).filter(|method| !method.is_null())
}

/// The start of a point's folder names. Titles that differ only in what a name can't hold, or in
/// case, which some file systems ignore, are told apart by a hash.
fn unique_stem(title: &str, taken: &mut HashSet<String>) -> String {
    let plain = folder::file_name(title);
    match taken.insert(plain.to_lowercase()) {
        _ if title.is_empty() => String::new(),
        true => format!("{plain},"),
        false => format!("{plain}_{:08x},", xxh3_64(title.as_bytes()) as u32),
    }
}

impl Member {
    pub fn is_begun(&self) -> bool {
        self.folder.join(folder::CONFIG).exists()
    }

    /// Refuses a folder that holds another run, which would pass for this one in the table.
    fn check_folder(&self, data_hash: Option<&Json>, files: &[Attachment]) -> Result<()> {
        if !self.is_begun() {
            return folder::check_vacant(&self.folder);
        }
        let [then, now] = [&stored::config(&self.folder)?, &self.spec].map(identity::fixed_keys);
        let hashes = stored::data_hash(&self.folder).zip(data_hash);
        let other_data =
            hashes.filter(|(then, now)| then != *now).map(|_| "the data has changed".into());
        let differs = |file: &&Attachment| {
            std::fs::read(self.folder.join(file.name)).is_ok_and(|copy| copy != file.bytes)
        };
        let changed = files.iter().find(differs).map(|file| file.name);
        let other_file = changed.map(|name| format!("the original of its {name} has changed"));
        match identity::change(&then, &now).or(other_data).or(other_file) {
            Some(change) => bail!(
                "{} holds another run: {change}. Change it back, or choose another --out",
                self.folder.display()
            ),
            None => Ok(()),
        }
    }

    /// Its summary, if it has come to its end under this sweep's limits.
    pub fn summary(&self) -> Option<Json> {
        let summary = stored::summary(&self.folder)?;
        let has_same_limits = stored::config(&self.folder).ok()?["stop"] == self.spec["stop"];
        let has_ended = match summary["status"].as_str()? {
            "finished" | "converged" => has_same_limits,
            status => status == "diverged",
        };
        has_ended.then_some(summary)
    }

    pub fn is_done(&self) -> bool {
        self.summary().is_some()
    }

    /// Gives it a folder with a spec, which `--resume` then takes from the start.
    pub fn create_folder(&self) -> Result<()> {
        if self.is_begun() {
            return Ok(());
        }
        Folder::create(&self.folder)?
            .write(folder::CONFIG, serde_yaml::to_string(&self.spec)?.as_bytes())
    }
}

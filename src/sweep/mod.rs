//! `train sweep`: a grid of runs, each in a process and a folder of its own.

mod grid;
mod launch;
mod member;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use self::grid::Grid;
pub(crate) use self::grid::GridArgument;
pub(crate) use self::launch::Outcome;
use self::member::Member;
use crate::distributed::Shard;
use crate::io::console;
use crate::io::failure::{blame_input, cannot_write};
use crate::report::{Contender, Ranking};
use crate::run::Request;
use crate::run::folder::{file_name, write_atomically};
use crate::yaml::Document;

const RESULTS: &str = "results.csv";

/// A sweep whose every spec has been checked, against the data and against what its folder holds.
pub(crate) struct Sweep {
    pub folder: PathBuf,
    keys: Vec<String>,
    /// For each point of the grid, its value of each key and its runs.
    points: Vec<(Vec<String>, Vec<Member>)>,
}

pub(crate) struct SweepOptions<'a> {
    pub config: &'a Path,
    pub grid: &'a [GridArgument],
    pub seeds: Option<u64>,
    pub out: Option<&'a Path>,
    pub is_dry_run: bool,
}

impl Sweep {
    pub fn check(request: &Request, options: &SweepOptions) -> Result<Self> {
        Self::plan(request, options).map_err(blame_input)
    }

    fn plan(request: &Request, options: &SweepOptions) -> Result<Self> {
        let mut base = Document::load(options.config, &[])?;
        let grid = Grid::new(base.root.remove("sweep"), options.grid, options.seeds)?;
        let keys = grid.keys();
        let folder = options.out.map_or_else(|| default_folder(&base, &keys, request), Into::into);
        let points = member::plan(&base, &grid, request, &folder, options.is_dry_run)?;
        Ok(Self { folder, keys, points })
    }

    fn members(&self, shard: Shard) -> Vec<&Member> {
        let all = self.points.iter().flat_map(|(_, members)| members);
        all.zip(0..).filter_map(|(member, index)| shard.holds(index).then_some(member)).collect()
    }

    /// A line for each of the shard's runs, with what a real call would do.
    pub fn describe(&self, shard: Shard) -> String {
        let line = |member: &Member| {
            let action = match (member.is_done(), member.is_begun()) {
                (true, _) => "skip",
                (false, true) => "resume",
                (false, false) => "start",
            };
            format!("{action:<6} {}\n", member.folder.display())
        };
        self.members(shard).into_iter().map(line).collect()
    }

    /// Brings the shard's runs to their end, `jobs` at a time.
    pub fn run(&self, shard: Shard, jobs: usize) -> Result<Outcome> {
        fs::create_dir_all(&self.folder).map_err(cannot_write(&self.folder))?;
        let (done, open): (Vec<_>, Vec<_>) =
            self.members(shard).into_iter().partition(|m| m.is_done());
        let (count, shown) = (done.len() + open.len(), self.folder.display());
        console::note(format!("{count} runs in {shown}, of which {} are already done", done.len()));
        launch::run_all(open, jobs)
    }

    /// Ranks whatever has ended, in any shard, and writes that as CSV.
    pub fn rank(&self) -> Result<(Ranking, PathBuf)> {
        let contender = |(values, members): &(Vec<String>, Vec<Member>)| Contender {
            settings: values.clone(),
            summaries: members.iter().map(Member::summary).collect(),
        };
        let ranking = Ranking::new(self.keys.clone(), self.points.iter().map(contender).collect());
        let path = self.folder.join(RESULTS);
        // Shards may end together, so each has a partial file of its own.
        let partial = self.folder.join(format!(".{RESULTS}.{}.partial", std::process::id()));
        write_atomically(&path, &partial, &ranking.to_csv()?)?;
        Ok((ranking, path))
    }
}

/// The same for the same command, so that running it again finds its runs.
fn default_folder(base: &Document, keys: &[String], request: &Request) -> PathBuf {
    let set_name = request.overrides.iter().rfind(|change| change.key == "name");
    let name = set_name
        .map(|change| change.value.as_str())
        .or(base.root.get("name").and_then(|n| n.text()));
    // A raised limit extends the same sweep.
    let fixed = request.overrides.iter().filter(|change| !change.key.starts_with("stop"));
    let parts = keys.iter().cloned().chain(fixed.filter_map(|change| change.label()));
    let stem = format!("sweep {}", Vec::from_iter(parts).join(","));
    Path::new("runs").join(file_name(name.unwrap_or_default())).join(file_name(&stem))
}

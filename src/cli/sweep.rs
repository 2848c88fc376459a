//! `train sweep`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, value_parser};

use super::common::Common;
use super::outcome::{quoted, tensorboard};
use crate::distributed::Shard;
use crate::io::console::print;
use crate::io::message::some_of;
use crate::rule::Registry;
use crate::run::Ending;
use crate::sweep::{GridArgument, Sweep, SweepOptions};
use crate::yaml::path::expand_home;

#[derive(Args)]
pub(super) struct SweepCommand {
    /// The run spec, which may have a `sweep:` section
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// A dotted key and the values to try; may be repeated
    #[arg(long, value_name = "KEY=V1,V2,...")]
    grid: Vec<GridArgument>,
    /// Run each point with so many seeds, counting up from the spec's [default: 1]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    seeds: Option<u64>,
    /// Run so many at once, sharing out the cores or the GPUs
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    jobs: u16,
    /// Take only every n-th run, for a job array; i counts from 0 or from 1
    #[arg(long, value_name = "I/N", default_value = "0/1")]
    shard: Shard,
    /// The sweep's folder [default: runs/<name>/sweep_<keys>]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Check every spec and list the runs, without training
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    common: Common,
}

impl SweepCommand {
    pub fn run(self, registry: &Registry) -> Result<u8> {
        let request = self.common.request(registry);
        let out = self.out.as_deref().map(expand_home);
        let options = SweepOptions {
            config: &expand_home(&self.config),
            grid: &self.grid,
            seeds: self.seeds,
            out: out.as_deref(),
            is_dry_run: self.dry_run,
        };
        let sweep = Sweep::check(&request, &options)?;
        if self.dry_run {
            return print(&sweep.describe(self.shard)).map(|()| 0);
        }
        let outcome = sweep.run(self.shard, self.jobs.into())?;
        if let Some(signal) = outcome.signal {
            crate::io::console::alert("interrupted: the same command continues the sweep");
            return Ok(Ending::Interrupted(signal).exit_status());
        }
        let (ranking, csv) = sweep.rank()?;
        let (table, csv, folder) = (ranking.to_text(), quoted(&csv), quoted(&sweep.folder));
        print(&format!(
            "{table}table: {csv}\ndraw the figures: train report {folder}\n\
             see the curves: {} --logdir {folder}\n",
            tensorboard()
        ))?;
        let failed = some_of(&outcome.failed, 1);
        ensure!(
            failed.is_empty(),
            "{failed} failed, for the reason given above. The same command tries again"
        );
        Ok(if ranking.has_only_diverged() { 3 } else { 0 })
    }
}

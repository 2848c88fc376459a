//! The `train` command line.

mod list;
mod outcome;
mod process;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use clap::{Args, Parser, Subcommand};

use crate::console;
use crate::device::DeviceChoice;
use crate::failure::{BadInput, catch_panics};
use crate::rule::Registry;
use crate::run::Request;
use crate::spec::Override;
use crate::spec::path::expand_home;

const AFTER_HELP: &str = "\
Examples:
  train --config configs/quickstart.yaml
  train --config configs/resnet18_adgd.yaml --set rule.gamma=0.1 --set stop.epochs=30
  train --resume runs/resnet18_adgd/default --set stop.epochs=200

Exit status: 0 finished or converged, 2 bad spec or data, 3 diverged, 130 or 143 stopped by a
signal (resumable), 1 anything else.";

/// Trains a network or solves a problem, with a step rule that needs no learning-rate search
#[derive(Parser)]
#[command(name = "train", version, after_help = AFTER_HELP, arg_required_else_help = true)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    train: Train,
}

#[derive(Subcommand)]
enum Command {
    /// Shows what a spec can name, with options and defaults
    List {
        /// What to show; if left out, the names of everything
        topic: Option<list::Topic>,
    },
}

#[derive(Args)]
struct Train {
    /// The YAML run spec
    #[arg(long, value_name = "FILE", required_unless_present = "resume")]
    config: Option<PathBuf>,
    /// Continue the run in this folder from its checkpoint
    #[arg(long, value_name = "DIR", conflicts_with_all = ["config", "out", "dry_run"])]
    resume: Option<PathBuf>,
    /// Override a dotted key of the spec with a YAML value; may be repeated
    #[arg(long = "set", value_name = "KEY=VALUE")]
    overrides: Vec<Override>,
    /// The run folder [default: a fresh one under runs/<name>/]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// auto, cpu, cuda, cuda:N or mps [default: the spec's, else auto]
    #[arg(long)]
    device: Option<DeviceChoice>,
    /// Print no progress
    #[arg(long, short)]
    quiet: bool,
    /// Check the spec and print it with its defaults filled in, without training
    #[arg(long)]
    dry_run: bool,
}

/// Runs the `train` command on this process's arguments.
///
/// It takes the process over: it sets the panic hook, handles SIGINT and SIGTERM, and tunes the
/// allocator.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    process::prepare();
    match catch_panics(|| cli.run(&Registry::default())) {
        Ok(status) => ExitCode::from(status),
        Err(error) => {
            console::alert(format!("error: {error:#}"));
            ExitCode::from(if error.is::<BadInput>() { 2 } else { 1 })
        }
    }
}

impl Cli {
    fn run(self, registry: &Registry) -> Result<u8> {
        match self.command {
            Some(Command::List { topic }) => print(&list::describe(topic, registry)).map(|()| 0),
            None => self.train.run(registry),
        }
    }
}

impl Train {
    fn run(mut self, registry: &Registry) -> Result<u8> {
        console::set_quiet(self.quiet);
        let device = self.device.map(|to| Override { key: "device".into(), value: to.to_string() });
        self.overrides.extend(device);
        let request = Request { registry, overrides: &self.overrides };
        let [config, resume, out] =
            [&self.config, &self.resume, &self.out].map(|path| path.as_deref().map(expand_home));
        let summary = match (config, resume) {
            (Some(config), _) if self.dry_run => {
                return print(&request.check(&config)?).map(|()| 0);
            }
            (Some(config), _) => request.start(&config, out.as_deref())?,
            (None, Some(folder)) => request.resume(&folder)?,
            (None, None) => bail!("give --config FILE or --resume DIR"),
        };
        outcome::announce(&summary)
    }
}

/// Unlike `print!`, this doesn't panic on a closed pipe.
fn print(text: &str) -> Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(text.as_bytes()).and_then(|()| out.flush()).context("cannot write to stdout")
}

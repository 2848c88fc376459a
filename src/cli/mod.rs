//! The `train` command line.

mod common;
mod doctor;
mod init;
mod list;
mod outcome;
mod process;
mod scores;
mod sweep;
mod trained;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::{Args, CommandFactory, Parser, Subcommand};

use self::common::Common;
use crate::distributed::{Communicator, refuse_several};
use crate::io::console::{self, print};
use crate::io::failure::{BadInput, catch_panics};
use crate::report::Plot;
use crate::rule::Registry;
use crate::run::Request;
use crate::yaml::path::expand_home;

const AFTER_HELP: &str = "\
Examples:
  train --config quickstart
  train init mine
  train --config configs/resnet18_adgd.yaml --set rule.gamma=0.1 --set stop.epochs=30
  train --resume runs/resnet18_adgd/default --set stop.epochs=200
  train sweep --config configs/quickstart.yaml --grid rule.gamma=1,0.1,0.02 --seeds 3
  train report runs/quickstart --plot test/accuracy:train/loss
  train predict runs/mine/default --input new.csv
  train export runs/mine/default --out model.onnx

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
    /// Runs a grid of settings and seeds, and ranks them; run it again to finish it
    Sweep(sweep::SweepCommand),
    /// Draws runs as one HTML page, and its figures as SVG
    Report {
        /// Run folders, sweep folders, or any folders above them
        #[arg(value_name = "DIR", required = true)]
        folders: Vec<PathBuf>,
        /// Also draw the logged tag Y against X, or against the usual costs; may be repeated
        #[arg(long, value_name = "Y[:X]")]
        plot: Vec<Plot>,
        /// The page [default: report.html, in DIR if there is just one]
        #[arg(long, value_name = "FILE.html")]
        out: Option<PathBuf>,
    },
    /// Scores a run's saved model again, on its held-out data or on other labelled files
    Eval(trained::Eval),
    /// Writes a run's labels and probabilities for new files as CSV, or continues a prompt
    Predict(trained::Predict),
    /// Writes a run's model as one ONNX file, from raw columns or pixels to the answer
    Export(trained::Export),
    /// Writes a commented spec to start from
    Init {
        /// It becomes NAME.yaml; a name from `train list configs` gives that config
        name: PathBuf,
    },
    /// Checks libtorch, CUDA, the threads and the data cache
    Doctor,
    /// Prints the spec's JSON Schema, for editors
    Schema,
    /// Prints a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Shows what a spec can name, with options and defaults
    List {
        /// What to show; if left out, the names of everything
        #[arg(value_name = "TOPIC")]
        category: Option<list::Category>,
        /// One of that topic's entries, as in `train list rules adgd`
        name: Option<String>,
    },
}

#[derive(Args)]
struct Train {
    /// The YAML run spec, or a name from `train list configs`
    #[arg(long, value_name = "FILE", required_unless_present = "resume")]
    config: Option<PathBuf>,
    /// Continue the run in this folder from its checkpoint
    #[arg(long, value_name = "DIR", conflicts_with_all = ["config", "out", "dry_run"])]
    resume: Option<PathBuf>,
    /// The run folder [default: a fresh one under runs/<name>/]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Check the spec and print it with its defaults filled in, without training
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    common: Common,
}

/// Runs the `train` command on this process's arguments.
///
/// It takes the process over: it sets the panic hook, handles SIGINT and SIGTERM, and tunes the
/// allocator.
pub fn main() -> ExitCode {
    main_with(&Registry::default())
}

/// As [`main`], with other rules. Call it on every start of your program, since a sweep starts the
/// program again for each run.
///
/// ```no_run
/// fn main() -> std::process::ExitCode {
///     autostep::main_with(&autostep::Registry::default())
/// }
/// ```
pub fn main_with(registry: &Registry) -> ExitCode {
    let cli = Cli::parse();
    process::prepare();
    let mut ranks = Communicator::default();
    let (status, error) = match catch_panics(|| cli.run(registry, &mut ranks)) {
        Ok(status) => (status, None),
        Err(error) => (if error.is::<BadInput>() { 2 } else { 1 }, Some(error)),
    };
    let place =
        if ranks.is_lead() { String::new() } else { format!("rank {}: ", ranks.shard().index) };
    // `leave` picks the one rank that reports.
    console::set_muted(false);
    let report = error.map(|error| move || console::alert(format!("error: {place}{error:#}")));
    ExitCode::from(ranks.leave(status, report))
}

impl Cli {
    fn run(self, registry: &Registry, ranks: &mut Communicator) -> Result<u8> {
        match self.command {
            None => ranks.join()?,
            Some(Command::Doctor) => {}
            Some(_) => refuse_several()?,
        }
        console::set_muted(!ranks.is_lead());
        match self.command {
            Some(Command::List { category, name }) => {
                print(&list::describe(category, name.as_deref(), registry)?).map(|()| 0)
            }
            Some(Command::Eval(eval)) => eval.run(registry).map(|()| 0),
            Some(Command::Predict(predict)) => predict.run(registry),
            Some(Command::Export(export)) => export.run(registry).map(|()| 0),
            Some(Command::Init { name }) => print(&init::write(&expand_home(&name))?).map(|()| 0),
            Some(Command::Doctor) => {
                let (findings, works) = doctor::examine();
                print(&findings).map(|()| u8::from(!works))
            }
            Some(Command::Schema) => {
                print(&format!("{:#}\n", crate::spec::schema::of_spec(registry))).map(|()| 0)
            }
            Some(Command::Completions { shell }) => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "train", &mut script);
                print(&String::from_utf8_lossy(&script)).map(|()| 0)
            }
            Some(Command::Sweep(sweep)) => sweep.run(registry),
            Some(Command::Report { folders, plot, out }) => {
                let written = crate::report::write(
                    &folders,
                    &plot,
                    out.as_deref().map(expand_home).as_deref(),
                )?;
                let [page, figures] =
                    [written.page, written.figures].map(|path| outcome::quoted(&path));
                print(&format!("report: {page}\nfigures: {figures}\n")).map(|()| 0)
            }
            None => self.train.run(registry, ranks.clone()),
        }
    }
}

impl Train {
    fn run(self, registry: &Registry, ranks: Communicator) -> Result<u8> {
        let request = Request { ranks, ..self.common.request(registry) };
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

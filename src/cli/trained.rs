//! `train eval`, `train predict` and `train export`.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;

use super::common::Common;
use super::outcome::quoted;
use super::scores;
use crate::data::plain_text;
use crate::export::Exported;
use crate::inference::{Format, Generation, Trained};
use crate::io::console::{self, print};
use crate::io::failure::{Outage, blame_input};
use crate::io::own_file;
use crate::io::signals::{self, Interrupted, Signals};
use crate::rule::Registry;
use crate::run::Ending;
use crate::yaml::path::expand_home;

#[derive(Args)]
pub(super) struct Eval {
    /// The run folder, or one of its snapshots
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// A labelled file or folder to score [default: the run's own held-out data]
    #[arg(long, value_name = "PATH")]
    input: Option<PathBuf>,
    /// Print the scores in full, as a JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
pub(super) struct Predict {
    /// The run folder, or one of its snapshots
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// A file like the training data, an image, a folder of images, or a prompt in a file
    #[arg(long, value_name = "PATH")]
    input: Option<PathBuf>,
    /// The file to write: .csv, .tsv, .json, .jsonl or .parquet [default: CSV on stdout]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    text: TextFlags,
}

#[derive(Args)]
pub(super) struct Export {
    /// The run folder, or one of its snapshots
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The file to write
    #[arg(long, value_name = "FILE.onnx", default_value = "model.onnx")]
    out: PathBuf,
    #[command(flatten)]
    common: Common,
}

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "For a model of text")]
struct TextFlags {
    /// The text to continue [default: none]
    #[arg(long, value_name = "TEXT", conflicts_with = "input", allow_hyphen_values = true)]
    prompt: Option<String>,
    /// The bytes to write [default: 400]
    #[arg(long, value_name = "N")]
    length: Option<usize>,
    /// Lower is more predictable, and 0 always takes the likeliest byte [default: 1]
    #[arg(long, value_name = "T", allow_negative_numbers = true)]
    temperature: Option<f64>,
    /// The same seed gives the same text [default: the run's]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

impl Eval {
    pub fn run(self, registry: &Registry) -> Result<()> {
        let (request, folder) = (self.common.request(registry), expand_home(&self.folder));
        let scores = match self.input.as_deref().map(expand_home) {
            Some(input) => request.open(&folder).and_then(|model| model.scores(&input)),
            None => request.rescore(&folder),
        };
        let scores = scores.map_err(blame_input)?;
        print(&if self.json { scores::as_json(&scores)? } else { scores::as_text(&scores) })
    }
}

impl Export {
    pub fn run(self, registry: &Registry) -> Result<()> {
        let (request, out) = (self.common.request(registry), &expand_home(&self.out));
        let export = || {
            ensure!(
                out.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("onnx")),
                "--out: {} would hold an ONNX model. End its name in .onnx",
                out.display()
            );
            own_file::check(out)?;
            request.open(&expand_home(&self.folder))?.export(out)
        };
        let Exported { bytes, python } = export().map_err(blame_input)?;
        write_to(Some(out), |to| Ok(to.write_all(&bytes)?))?;
        let megabytes = console::hundredths(bytes.len() as f64 / 1e6).max(0.01);
        console::note(format!("wrote {} ({megabytes} MB). This Python runs it:", quoted(out)));
        print(&python)
    }
}

impl Predict {
    /// Returns the exit status.
    pub fn run(self, registry: &Registry) -> Result<u8> {
        let request = self.common.request(registry);
        let [input, out] = [&self.input, &self.out].map(|path| path.as_deref().map(expand_home));
        let (input, out) = (input.as_deref(), out.as_deref());
        let predict = || {
            let model = request.open(&expand_home(&self.folder))?;
            let format = out.map_or(Ok(Format::CSV), |out| check_out(out, input, &model))?;
            match model.is_of_text() {
                true => self.text.continuation(model, input, out),
                false => self.table(model, input, out, format),
            }
        };
        match (signals::catch(predict()).map_err(blame_input)?, out) {
            (Ok(what), Some(out)) => console::note(format!("wrote {what} to {}", quoted(out))),
            (Ok(_), None) => {}
            (Err(Interrupted(signal)), _) => return Ok(Ending::Interrupted(signal).exit_status()),
        }
        Ok(0)
    }

    /// Writes the predictions, and says how many.
    fn table(
        &self,
        model: Trained,
        input: Option<&Path>,
        out: Option<&Path>,
        format: Format,
    ) -> Result<String> {
        ensure!(
            self.text == TextFlags::default(),
            "--prompt, --length, --temperature and --seed are for a model of text. Give --input alone"
        );
        let input = input.context("--input is missing. Give the file or folder to predict for")?;
        let predictions = model.predict(input, false)?;
        let what = format!("{} predictions", predictions.ids.len());
        write_to(out, |to| predictions.write(format, to, out.is_some())).map(|()| what)
    }
}

/// To stdout if there is no `out`.
fn write_to(
    out: Option<&Path>,
    fill: impl FnOnce(&mut (dyn Write + Send)) -> Result<()>,
) -> Result<()> {
    let Some(out) = out else {
        let mut stdout = BufWriter::new(io::stdout());
        return fill(&mut stdout).and_then(|()| Ok(stdout.flush()?)).map_err(|error| {
            match error.is::<io::Error>() || error.is::<csv::Error>() {
                true => Outage(error.context("cannot write to stdout")).into(),
                false => error,
            }
        });
    };
    // So that a signal leaves no partial file.
    let _signals = Signals::start()?;
    own_file::write(out, fill)
}

impl TextFlags {
    /// Writes the prompt with what follows it, and says how much that is.
    fn continuation(
        &self,
        model: Trained,
        input: Option<&Path>,
        out: Option<&Path>,
    ) -> Result<String> {
        let (length, temperature) = (self.length.unwrap_or(400), self.temperature.unwrap_or(1.0));
        ensure!(
            (0.0..f64::INFINITY).contains(&temperature),
            "--temperature: must be 0 or more, not {temperature}"
        );
        let typed = || Ok(self.prompt.clone().unwrap_or_default().into_bytes());
        let prompt = input.map_or_else(typed, plain_text::read_bytes)?;
        let generation = Generation { length, temperature: temperature.abs(), seed: self.seed };
        let text = String::from_utf8_lossy(&model.generate(prompt, generation)?).into_owned();
        // A young model writes any byte, and some would command the terminal.
        let is_unsafe = |c: char| c.is_control() && !matches!(c, '\n' | '\r' | '\t');
        let text = text.replace(is_unsafe, "\u{fffd}");
        write_to(out, |to| Ok(writeln!(to, "{text}")?)).map(|()| format!("{length} new bytes"))
    }
}

/// Before any work is done. It gives the format that the name asks for.
fn check_out(out: &Path, input: Option<&Path>, model: &Trained) -> Result<Format> {
    let (shown, real) = (out.display(), |path: &Path| path.canonicalize().ok());
    let is_input = real(out).is_some() && real(out) == input.and_then(real);
    ensure!(!is_input, "--out: {shown} is the input. Give another file");
    own_file::check(out)?;
    match Format::of(out) {
        Ok(Format::CSV) => Ok(Format::CSV),
        _ if model.is_of_text() => {
            bail!("--out: {shown} would hold plain text. End its name in .txt")
        }
        other => other,
    }
}

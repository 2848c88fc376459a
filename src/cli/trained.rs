//! `train eval` and `train predict`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;

use super::common::Common;
use super::outcome::quoted;
use super::scores;
use crate::data::{Target, plain_text};
use crate::inference::{Generation, Prediction, Predictions, Trained};
use crate::io::console::{self, print};
use crate::io::failure::blame_input;
use crate::io::spreadsheet;
use crate::rule::Registry;
use crate::run::folder::write_atomically;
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
    /// The file to write [default: stdout]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    text: TextFlags,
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

impl Predict {
    pub fn run(self, registry: &Registry) -> Result<()> {
        let request = self.common.request(registry);
        let [input, out] = [&self.input, &self.out].map(|path| path.as_deref().map(expand_home));
        let model = request.open(&expand_home(&self.folder)).map_err(blame_input)?;
        let (input, out) = (input.as_deref(), out.as_deref());
        let (text, what) = match model.is_of_text() {
            true => self.text.continuation(model, input, out),
            false => self.table(model, input, out),
        }
        .map_err(blame_input)?;
        let Some(out) = out else { return print(&text) };
        let partial = out.with_extension(format!("{}.partial", std::process::id()));
        write_atomically(out, &partial, text.as_bytes())?;
        console::note(format!("wrote {what} to {}", quoted(out)));
        Ok(())
    }

    /// The CSV, and what it holds.
    fn table(
        &self,
        model: Trained,
        input: Option<&Path>,
        out: Option<&Path>,
    ) -> Result<(String, String)> {
        ensure!(
            self.text == TextFlags::default(),
            "--prompt, --length, --temperature and --seed are for a model of text. Give --input alone"
        );
        let input = input.context("--input is missing. Give the file or folder to predict for")?;
        out.iter().try_for_each(|out| check_out(out, input))?;
        let predictions = model.predict(input, false)?;
        let csv = String::from_utf8(spreadsheet::to_csv(rows(&predictions))?)?;
        // Excel reads UTF-8 only after a byte-order mark.
        let mark = if csv.is_ascii() || out.is_none() { "" } else { "\u{feff}" };
        Ok((format!("{mark}{csv}"), format!("{} predictions", predictions.ids.len())))
    }
}

impl TextFlags {
    /// The prompt with what follows it, and how much that is.
    fn continuation(
        &self,
        model: Trained,
        input: Option<&Path>,
        out: Option<&Path>,
    ) -> Result<(String, String)> {
        let (length, temperature) = (self.length.unwrap_or(400), self.temperature.unwrap_or(1.0));
        ensure!(
            (0.0..f64::INFINITY).contains(&temperature),
            "--temperature: must be 0 or more, not {temperature}"
        );
        // Nothing tells an earlier continuation from someone's own text.
        if let Some(out) =
            out.filter(|out| out.metadata().is_ok_and(|old| old.len() > 0 || !old.is_file()))
        {
            bail!("--out: {} exists. Remove it, or give another file", out.display());
        }
        let typed = || Ok(self.prompt.clone().unwrap_or_default().into_bytes());
        let prompt = input.map_or_else(typed, plain_text::read_bytes)?;
        let generation = Generation { length, temperature: temperature.abs(), seed: self.seed };
        let text = String::from_utf8_lossy(&model.generate(prompt, generation)?).into_owned();
        // A young model writes any byte, and some would command the terminal.
        let is_unsafe = |c: char| c.is_control() && !matches!(c, '\n' | '\r' | '\t');
        Ok((text.replace(is_unsafe, "\u{fffd}") + "\n", format!("{length} new bytes")))
    }
}

/// Only earlier predictions are replaced, and never someone's data.
fn check_out(out: &Path, input: &Path) -> Result<()> {
    let shown = out.display();
    let is_input =
        out.canonicalize().is_ok_and(|out| input.canonicalize().is_ok_and(|input| out == input));
    ensure!(!is_input, "--out: {shown} is the input. Give another file");
    ensure!(!out.exists() || out.is_file(), "--out: {shown} is not a file. Give a file's name");
    let old = std::fs::read(out).unwrap_or_default();
    let old = old.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&old);
    let headers = ["file", "line", "row", "index"]
        .map(|id| [format!("{id},label,"), format!("{id},prediction\n")]);
    let is_ours = headers.as_flattened().iter().any(|header| old.starts_with(header.as_bytes()));
    ensure!(
        old.is_empty() || is_ours,
        "--out: {shown} holds something other than predictions. Remove it, or give another file"
    );
    Ok(())
}

fn rows(predictions: &Predictions) -> impl Iterator<Item = Vec<String>> {
    let mut header = vec![predictions.id_kind.to_string()];
    let classes = match &predictions.preprocessing.target {
        Target::Classification { classes } => &classes[..],
        _ => &[],
    };
    header.push(if classes.is_empty() { "prediction" } else { "label" }.into());
    header.extend(classes.iter().map(|class| format!("p_{class}")));
    let row = move |(id, prediction): (&String, Prediction)| match prediction {
        Prediction::Value(value) => vec![id.clone(), value.to_string()],
        Prediction::Class(best, logs) => {
            let probabilities = logs.iter().map(|log| format!("{:.8}", log.exp()));
            [id.clone(), classes[best].clone()].into_iter().chain(probabilities).collect()
        }
    };
    [header].into_iter().chain(predictions.ids.iter().zip(predictions.each()).map(row))
}

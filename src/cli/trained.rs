//! `train eval` and `train predict`.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::Args;

use super::common::Common;
use super::outcome::{quoted, score_line};
use crate::console::{self, print};
use crate::data::Target;
use crate::failure::blame_input;
use crate::rule::Registry;
use crate::run::folder::write_atomically;
use crate::run::{Prediction, Predictions};
use crate::spreadsheet;
use crate::yaml::path::expand_home;

#[derive(Args)]
pub(super) struct Eval {
    /// The run folder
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
    /// The run folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// A file like the training data, an image, or a folder of images
    #[arg(long, value_name = "PATH")]
    input: PathBuf,
    /// The file to write [default: stdout]
    #[arg(long, value_name = "FILE.csv")]
    out: Option<PathBuf>,
    #[command(flatten)]
    common: Common,
}

impl Eval {
    pub fn run(self, registry: &Registry) -> Result<()> {
        let (request, folder) = (self.common.request(registry), expand_home(&self.folder));
        let scores = match self.input.as_deref().map(expand_home) {
            Some(input) => {
                request.predict(&folder, &input, true).and_then(|all| all.scores(&input))
            }
            None => request.rescore(&folder),
        };
        let scores = scores.map_err(blame_input)?;
        let line = match self.json {
            true => serde_json::Value::from_iter(scores).to_string(),
            false => score_line(scores.iter().map(|(key, value)| (key.as_str(), Some(*value)))),
        };
        print(&(line + "\n"))
    }
}

impl Predict {
    pub fn run(self, registry: &Registry) -> Result<()> {
        let request = self.common.request(registry);
        let (input, out) = (expand_home(&self.input), self.out.as_deref().map(expand_home));
        out.iter().try_for_each(|out| check_out(out, &input)).map_err(blame_input)?;
        let predictions =
            request.predict(&expand_home(&self.folder), &input, false).map_err(blame_input)?;
        let csv = String::from_utf8(spreadsheet::to_csv(rows(&predictions))?)?;
        let Some(out) = out else { return print(&csv) };
        // Excel reads UTF-8 only after a byte-order mark.
        let mark = if csv.is_ascii() { "" } else { "\u{feff}" };
        let partial = out.with_extension(format!("{}.partial", std::process::id()));
        write_atomically(&out, &partial, format!("{mark}{csv}").as_bytes())?;
        console::note(format!("wrote {} predictions to {}", predictions.ids.len(), quoted(&out)));
        Ok(())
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
    let classes = match &predictions.target {
        Target::Classification { classes } => &classes[..],
        Target::Regression { .. } => &[],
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

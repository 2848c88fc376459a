//! What `train` says when a run has ended.

use std::path::Path;

use anyhow::Result;

use crate::console::{self, short};
use crate::run::{Ending, Summary};

/// Prints the result, and returns the exit status.
pub(super) fn announce(summary: &Summary) -> Result<u8> {
    let folder = quoted(&summary.folder);
    let mut lines = vec![headline(summary)];
    let percent = |share: f64| format!("{:.2}%", 100.0 * share);
    let results = [
        ("train loss", summary.train_loss.map(short)),
        ("gap", summary.gap.map(short)),
        ("validation accuracy", summary.validation_accuracy.map(percent)),
        ("test loss", summary.test_loss.map(short)),
        ("test accuracy", summary.test_accuracy.map(percent)),
    ];
    let results =
        results.into_iter().filter_map(|(name, value)| Some(format!("{name} {}", value?)));
    lines.extend(Some(Vec::from_iter(results).join(", ")).filter(|line| !line.is_empty()));
    lines.push(format!("run folder: {folder}"));
    match &summary.ending {
        Ending::Diverged(reason) => console::alert(format!("error: the run diverged: {reason}")),
        Ending::Interrupted(_) => lines.push(format!("continue it: train --resume {folder}")),
        Ending::Finished(_) | Ending::Converged(_) => {}
    }
    lines.push(format!("see the curves: {} --logdir {folder}\n", tensorboard()));

    let status = summary.ending.exit_status();
    match super::print(&lines.join("\n")) {
        // A signal also ends the `tee` after us, and the status must still say "resumable".
        Err(_) if status != 0 => Ok(status),
        Err(error) => Err(error.context(format!("the results are in {folder}"))),
        Ok(()) => Ok(status),
    }
}

fn headline(summary: &Summary) -> String {
    let Summary { status, reason, steps, epochs, seconds, counts, .. } = summary;
    let why = match summary.ending {
        Ending::Diverged(_) => String::new(),
        _ => format!(" ({reason})"),
    };
    format!(
        "{status}{why} after {steps} steps, {} epochs, {} gradients, {seconds:.2} s",
        (epochs * 100.0).round() / 100.0,
        counts.grad_evals
    )
}

/// The TensorBoard that `scripts/setup` installed, or else whichever is on the PATH.
pub(super) fn tensorboard() -> String {
    let installed = option_env!("AUTOSTEP_PYTHON")
        .map(|python| Path::new(python).with_file_name("tensorboard"));
    installed.filter(|path| path.exists()).map_or("tensorboard".into(), |path| quoted(&path))
}

pub(super) fn quoted(path: &Path) -> String {
    let text = path.to_string_lossy();
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "/.,=+-_".contains(c));
    if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

//! What `train` says when a run has ended.

use std::path::Path;

use anyhow::Result;

use super::scores;
use crate::io::console::{self, hundredths};
use crate::run::{Ending, Summary};

/// Prints the result, and returns the exit status.
pub(super) fn announce(summary: &Summary) -> Result<u8> {
    let folder = quoted(&summary.folder);
    let mut lines = vec![headline(summary)];
    let results = [
        ("train_loss", summary.train_loss),
        ("gap", summary.gap),
        ("validation_bits_per_byte", summary.validation_bits_per_byte),
        ("validation_accuracy", summary.validation_accuracy),
        ("validation_rmse", summary.validation_rmse),
        ("test_loss", summary.test_loss),
        ("test_bits_per_byte", summary.test_bits_per_byte),
        ("test_accuracy", summary.test_accuracy),
        ("test_rmse", summary.test_rmse),
    ];
    lines.extend(Some(scores::line(results)).filter(|line| !line.is_empty()));
    let quoted_split = summary.qualities.last();
    lines.extend(
        quoted_split.map(|(split, quality)| format!("score: {}", quality.comparison(split))),
    );
    if let (Some(step), Some(epoch)) = (summary.kept_step, summary.kept_epoch) {
        let epoch = hundredths(epoch);
        let remark = match summary.augmented_after_step {
            Some(plain) if step > plain => "; augmentation helped",
            Some(_) => "; augmentation didn't help",
            None if step == 0 => "; training didn't improve on the start",
            None => "",
        };
        lines.push(format!(
            "kept: step {step}, epoch {epoch}, which had the best validation score{remark}"
        ));
    }
    if summary.kept_step == Some(summary.steps) && matches!(summary.ending, Ending::Finished(_)) {
        console::note("note: the last score was the best, so a higher limit in `stop` may help");
    }
    summary.warnings.iter().for_each(|warning| console::alert(format!("warning: {warning}")));
    lines.push(format!("run folder: {folder}"));
    match &summary.ending {
        Ending::Diverged(reason) => console::alert(format!("error: the run diverged: {reason}")),
        Ending::Interrupted(_) => lines.push(format!("continue it: train --resume {folder}")),
        Ending::Finished(_) | Ending::Converged(_) => {}
    }
    lines.push(format!("see the curves: {} --logdir {folder}\n", tensorboard()));

    let status = summary.ending.exit_status();
    match console::print(&lines.join("\n")) {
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
    let (epochs, gradients) = (hundredths(*epochs), counts.grad_evals);
    let products = match counts.hvp_evals {
        0 => String::new(),
        count => format!(" ({count} of them Hessian-vector products)"),
    };
    format!(
        "{status}{why} after {steps} steps, {epochs} epochs, {gradients} gradients{products}, \
         {seconds:.2} s"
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

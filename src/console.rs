//! Notes and progress bars on stderr. Nothing here fails: a closed terminal must not end a run.

use std::fmt::Display;
use std::io::{IsTerminal, Write, stderr};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};

use indicatif::{MultiProgress, ProgressBar, ProgressStyle};

use crate::ranks;

static QUIET: AtomicBool = AtomicBool::new(cfg!(test));
static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

pub(crate) fn set_quiet(quiet: bool) {
    QUIET.store(quiet, Ordering::Relaxed);
}

pub(crate) fn is_quiet() -> bool {
    QUIET.load(Ordering::Relaxed) || !ranks::is_lead()
}

/// Prints a line unless `--quiet` was given.
pub(crate) fn note(message: impl Display) {
    if !is_quiet() {
        alert(message);
    }
}

/// Prints a line even under `--quiet`. Of several ranks, the first speaks for all.
pub(crate) fn alert(message: impl Display) {
    if ranks::is_lead() {
        BARS.suspend(|| _ = writeln!(stderr(), "{message}"));
    }
}

/// A bar in indicatif's `template`, if someone is watching a terminal that can redraw.
pub(crate) fn bar(length: u64, template: &str) -> Option<ProgressBar> {
    if is_quiet() || !stderr().is_terminal() || BARS.is_hidden() {
        return None;
    }
    let style = ProgressStyle::with_template(template).ok()?.progress_chars("=> ");
    let bar = ProgressBar::new(length).with_style(style);
    Some(BARS.add(bar.with_finish(indicatif::ProgressFinish::AndClear)))
}

/// About four significant digits, in the notation that is easiest to read at that size.
pub(crate) fn short(number: f64) -> String {
    short_like(number, number)
}

/// `number` in the notation that [`short`] picks for `model`.
pub(crate) fn short_like(number: f64, model: f64) -> String {
    match model.abs() {
        0.0 if number == 0.0 => "0".into(),
        0.01..10.0 => format!("{number:.4}"),
        10.0..1e5 => format!("{number:.2}"),
        _ => format!("{number:.3e}"),
    }
}

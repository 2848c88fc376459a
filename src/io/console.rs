//! Results on stdout, and notes and progress bars on stderr. Only the results can fail: a closed
//! terminal must not end a run.

use std::fmt::Display;
use std::io::{Write, stderr, stdout};
use std::sync::atomic::{AtomicBool, Ordering};

#[cfg(feature = "harness")]
pub(crate) use self::bars::bar;
use anyhow::{Context, Result};

static QUIET: AtomicBool = AtomicBool::new(cfg!(test));
static MUTED: AtomicBool = AtomicBool::new(false);

pub(crate) fn set_quiet(quiet: bool) {
    QUIET.store(quiet, Ordering::Relaxed);
}

pub(crate) fn is_quiet() -> bool {
    QUIET.load(Ordering::Relaxed) || is_muted()
}

/// For a process that another one speaks for.
pub(crate) fn set_muted(muted: bool) {
    MUTED.store(muted, Ordering::Relaxed);
}

pub(crate) fn is_muted() -> bool {
    MUTED.load(Ordering::Relaxed)
}

/// Does `work` whose notes and warnings have been given already.
pub(crate) fn unheard<T>(work: impl FnOnce() -> T) -> T {
    let was_muted = MUTED.swap(true, Ordering::Relaxed);
    let result = work();
    set_muted(was_muted);
    result
}

/// Prints a line unless `--quiet` was given.
pub(crate) fn note(message: impl Display) {
    if !is_quiet() {
        alert(message);
    }
}

/// Prints a line even under `--quiet`.
pub(crate) fn alert(message: impl Display) {
    if !is_muted() {
        let write = || _ = writeln!(stderr(), "{message}");
        #[cfg(feature = "harness")]
        let write = || bars::ALL.suspend(write);
        write();
    }
}

/// Unlike `print!`, this doesn't panic on a closed pipe.
pub(crate) fn print(text: &str) -> Result<()> {
    if is_muted() {
        return Ok(());
    }
    let mut out = stdout().lock();
    out.write_all(text.as_bytes()).and_then(|()| out.flush()).context("cannot write to stdout")
}

#[cfg(feature = "harness")]
mod bars {
    use std::io::{IsTerminal, stderr};
    use std::sync::LazyLock;

    use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};

    pub(super) static ALL: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

    /// A bar in indicatif's `template`, if someone is watching a terminal that can redraw.
    pub(crate) fn bar(length: u64, template: &str) -> Option<ProgressBar> {
        if super::is_quiet() || !stderr().is_terminal() || ALL.is_hidden() {
            return None;
        }
        let style = ProgressStyle::with_template(template).ok()?.progress_chars("=> ");
        let bar = ProgressBar::new(length).with_style(style);
        Some(ALL.add(bar.with_finish(ProgressFinish::AndClear)))
    }
}

/// To two decimals, and printed with no trailing zeros, as epochs are.
pub(crate) fn hundredths(number: f64) -> f64 {
    (number * 100.0).round() / 100.0
}

pub(crate) fn percent(share: f64) -> String {
    format!("{:.2}%", 100.0 * share)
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

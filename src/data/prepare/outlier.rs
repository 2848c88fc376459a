//! A wild value, such as 99999 for "unknown", that would spoil a run.

use crate::io::console;

/// From here on, a loss in float32 overflows or means nothing.
pub(super) const UNSCORABLE_GAP: f64 = 1e12;

/// A complaint about one value.
#[derive(Clone)]
pub(crate) struct Outlier {
    pub place: String,
    pub message: String,
    /// It is held out, and so large that scoring it would look like divergence.
    pub is_unscorable: bool,
}

impl Outlier {
    pub fn warn(&self) {
        console::alert(format!("warning: {}", self.message));
    }
}

pub(super) fn shown(value: f64) -> String {
    if value.abs() < 1e9 { format!("{}", value as f32) } else { format!("{value:e}") }
}

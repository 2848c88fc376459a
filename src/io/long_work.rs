//! A pass over many samples outside a step. If it lasts, it shows its progress and obeys a signal.

use std::time::{Duration, Instant};

use indicatif::ProgressBar;

use super::console;
use super::signals::{self, Interrupted};

/// Work that ends within this is finished despite a signal.
const GRACE: Duration = Duration::from_millis(250);
const BEFORE_BAR: Duration = Duration::from_secs(1);
const BEFORE_FIRST_LINE: Duration = Duration::from_secs(5);
const BETWEEN_LINES: Duration = Duration::from_secs(15);

pub(crate) struct LongWork {
    /// As in `scoring the test samples`.
    what: &'static str,
    total: usize,
    done: usize,
    started: Instant,
    bar: Option<ProgressBar>,
    next_line: Duration,
}

impl LongWork {
    pub fn new(what: &'static str, total: usize) -> Self {
        Self {
            what,
            total,
            done: 0,
            started: Instant::now(),
            bar: None,
            next_line: BEFORE_FIRST_LINE,
        }
    }

    /// Call it before each part, of so many `samples`.
    pub fn begin(&mut self, samples: usize) -> Result<(), Interrupted> {
        let Self { what, total, done, .. } = *self;
        let elapsed = self.started.elapsed();
        if elapsed >= BEFORE_BAR && self.bar.is_none() {
            self.bar = console::bar(total as u64, &format!("{{bar:12}} {what}: {{percent}}%"));
        }
        match &self.bar {
            Some(bar) => bar.set_position(done as u64),
            None if elapsed >= self.next_line => {
                console::note(format!("{what}: {done} of {total}"));
                self.next_line = elapsed + BETWEEN_LINES;
            }
            None => {}
        }
        self.done += samples;
        check(self.started)
    }
}

/// Whether work that `started` then may go on.
pub(crate) fn check(started: Instant) -> Result<(), Interrupted> {
    signals::received()
        .filter(|_| started.elapsed() >= GRACE)
        .map_or(Ok(()), |signal| Err(Interrupted(signal)))
}

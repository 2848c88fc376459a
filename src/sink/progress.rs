//! Progress on stderr: a bar on a terminal, and plain lines anywhere else.

use std::time::{Duration, Instant};

use indicatif::{HumanDuration, ProgressBar};

use super::Row;
use crate::io::console::{self, hundredths, short};

const BAR: &str = "{bar:12} {wide_msg}";
const BAR_LENGTH: u64 = 1000;
const BETWEEN_DRAWS: Duration = Duration::from_millis(100);
/// Lines also come at each tenth of the run.
const BETWEEN_LINES: Duration = Duration::from_secs(15);

pub(crate) struct ProgressMeter {
    bar: Option<ProgressBar>,
    started: Instant,
    /// The share of the run that was done before this process took it up.
    done_at_start: f64,
    shown_at: Option<Instant>,
    shown_tenths: u32,
    /// The latest score on the test set, as it is shown.
    score: Option<String>,
}

impl ProgressMeter {
    pub fn new(done: Option<f64>) -> Self {
        Self {
            bar: console::bar(BAR_LENGTH, BAR),
            started: Instant::now(),
            done_at_start: done.unwrap_or(0.0),
            shown_at: None,
            shown_tenths: 0,
            score: None,
        }
    }

    /// `done` is the share of the run that is over, where that is known.
    pub fn show(&mut self, row: &Row, done: Option<f64>) {
        let accuracy = row.get("test/accuracy").map(|share| format!("test {:.1}%", 100.0 * share));
        let rmse = row.get("test/rmse").map(|rmse| format!("test rmse {}", short(rmse)));
        self.score = accuracy.or(rmse).or(self.score.take());
        let tenths = (done.unwrap_or(0.0) * 10.0) as u32;
        let pause = if self.bar.is_some() { BETWEEN_DRAWS } else { BETWEEN_LINES };
        if tenths == self.shown_tenths && self.shown_at.is_some_and(|at| at.elapsed() < pause) {
            return;
        }
        (self.shown_at, self.shown_tenths) = (Some(Instant::now()), tenths);
        let status = self.status(row, done);
        match &self.bar {
            Some(bar) => {
                bar.set_position((done.unwrap_or(0.0) * BAR_LENGTH as f64) as u64);
                bar.set_message(status);
            }
            None => console::note(format!("step {}  {status}", row.step)),
        }
    }

    fn status(&self, row: &Row, done: Option<f64>) -> String {
        let parts = [
            Some(format!("epoch {}", hundredths(row.epoch))),
            row.get("train/loss").map(|loss| format!("loss {}", short(loss))),
            row.get("train/gap").map(|gap| format!("gap {gap:.1e}")),
            row.get("rule/step_size").map(|size| format!("lr {size:.1e}")),
            row.get("rule/batch_size").map(|size| format!("batch {size}")),
            self.score.clone(),
            done.and_then(|done| self.time_left(done)).map(|left| format!("{left:#} left")),
        ];
        Vec::from_iter(parts.into_iter().flatten()).join("  ")
    }

    fn time_left(&self, done: f64) -> Option<HumanDuration> {
        let pace = self.started.elapsed().as_secs_f64() / (done - self.done_at_start);
        let seconds = pace * (1.0 - done);
        (0.0..1e9).contains(&seconds).then(|| HumanDuration(Duration::from_secs_f64(seconds)))
    }
}

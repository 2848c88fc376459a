//! The run loop's own counters, which a checkpoint carries along with the rule's.

use super::ending::Position;
use super::history::History;
use crate::io::state::State;
use crate::objective::Objective;
use crate::oracle::Oracle;

#[derive(Default)]
pub(super) struct Progress {
    pub step: u64,
    /// Spent in the rule's steps.
    pub seconds: f64,
    /// Spent in the loop, with logging, scoring and checkpoints.
    pub wall_seconds: f64,
    /// Of the batch losses since the last multiple of `log.every` steps.
    window: Mean,
    /// Of those in the `log.every` steps before that.
    last_window: Mean,
    /// Of the batch losses in the latest epoch.
    pub latest_epoch: Mean,
    /// Which epoch that is, from 0.
    pub latest_epoch_index: u64,
    /// The rule has said that it can't improve.
    pub is_settled: bool,
    /// The last step met a tolerance, which a resume may have tightened.
    pub is_within_tolerance: bool,
    /// Of the scheduled scores alone, so that where a run was cut doesn't change it.
    pub history: History,
    /// The step of the checkpoint on disk. This and the next are not saved.
    pub saved_step: Option<u64>,
    /// The last step whose output point got statistics of its own.
    pub refreshed_step: Option<u64>,
}

impl Progress {
    pub fn position(&self, oracle: &Oracle) -> Position {
        let Self { step, seconds, .. } = *self;
        Position { step, seconds, epoch: oracle.epoch(), counts: oracle.counts() }
    }

    /// Takes in the loss on a batch whose first sample belongs to `epoch`.
    pub fn add_loss(&mut self, loss: f64, samples: usize, epoch: f64) {
        if std::mem::replace(&mut self.latest_epoch_index, epoch as u64) != epoch as u64 {
            self.latest_epoch = Mean::default();
        }
        for mean in [&mut self.window, &mut self.latest_epoch] {
            mean.sum += loss * samples as f64;
            mean.weight += samples as f64;
        }
    }

    /// The mean over the latest epoch, if the step to `epoch` was its last.
    pub fn loss_of_ended_epoch(&self, epoch: f64) -> Option<f64> {
        self.latest_epoch.value().filter(|_| epoch as u64 > self.latest_epoch_index)
    }

    /// Call it after every `log.every` steps.
    pub fn close_window(&mut self) {
        self.last_window = std::mem::take(&mut self.window);
    }

    /// The mean over the last whole window and any steps since. Those few alone would put a
    /// spike in the curve at every row that falls between two scheduled ones.
    pub fn recent_loss(&self) -> Option<f64> {
        let (last, since) = (&self.last_window, &self.window);
        Mean { sum: last.sum + since.sum, weight: last.weight + since.weight }.value()
    }

    pub fn state(&mut self, state: &mut State) {
        state.field("step", &mut self.step);
        state.field("seconds", &mut self.seconds);
        state.field("wall_seconds", &mut self.wall_seconds);
        state.group("window", |state| self.window.state(state));
        state.group("last_window", |state| self.last_window.state(state));
        state.group("epoch", |state| self.latest_epoch.state(state));
        state.field("epoch_index", &mut self.latest_epoch_index);
        state.field("is_settled", &mut self.is_settled);
        state.field("is_within_tolerance", &mut self.is_within_tolerance);
    }
}

/// A mean over samples.
#[derive(Default)]
pub(super) struct Mean {
    sum: f64,
    weight: f64,
}

impl Mean {
    fn state(&mut self, state: &mut State) {
        state.field("loss", &mut self.sum);
        state.field("samples", &mut self.weight);
    }

    pub fn value(&self) -> Option<f64> {
        (self.weight > 0.0).then(|| self.sum / self.weight)
    }
}

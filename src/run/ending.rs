//! Why a run ends.

use crate::objective::Counts;
use crate::spec::Stop;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Ending {
    /// It reached this key's limit on epochs, steps, gradients, seconds or patience.
    Finished(&'static str),
    /// It reached a tolerance, or can't improve.
    Converged(&'static str),
    Diverged(String),
    /// It was stopped by this signal.
    Interrupted(i32),
}

impl Ending {
    pub const OUT_OF_PATIENCE: Self = Self::Finished("stop.patience");
    pub const AT_TRAIN_LOSS: Self = Self::Converged("stop.train_loss");

    pub fn status(&self) -> &'static str {
        match self {
            Self::Finished(_) => "finished",
            Self::Converged(_) => "converged",
            Self::Diverged(_) => "diverged",
            Self::Interrupted(_) => "interrupted",
        }
    }

    pub fn reason(&self) -> String {
        match self {
            Self::Finished(reason) | Self::Converged(reason) => (*reason).into(),
            Self::Diverged(reason) => reason.clone(),
            Self::Interrupted(libc::SIGINT) => "SIGINT".into(),
            Self::Interrupted(_) => "SIGTERM".into(),
        }
    }

    pub fn exit_status(&self) -> u8 {
        match self {
            Self::Finished(_) | Self::Converged(_) => 0,
            Self::Diverged(_) => 3,
            Self::Interrupted(signal) => 128 + *signal as u8,
        }
    }
}

/// How far a run has come, in the units of its limits.
#[derive(Clone, Copy)]
pub(super) struct Position {
    pub step: u64,
    pub epoch: f64,
    pub seconds: f64,
    pub counts: Counts,
}

impl Position {
    /// For each limit that is set, the amount used and the amount allowed.
    fn budgets(self, stop: &Stop) -> impl Iterator<Item = (&'static str, f64, f64)> {
        let (Counts { grad_evals, grad_samples, .. }, real) = (self.counts, |count| count as f64);
        let budgets = [
            ("stop.epochs", self.epoch, stop.epochs),
            ("stop.steps", self.step as f64, stop.steps.map(real)),
            ("stop.grad_evals", grad_evals as f64, stop.grad_evals.map(real)),
            ("stop.grad_samples", grad_samples as f64, stop.grad_samples.map(real)),
            ("stop.seconds", self.seconds, stop.seconds),
        ];
        budgets.into_iter().filter_map(|(key, used, allowed)| Some((key, used, allowed?)))
    }

    pub fn limit_reached(self, stop: &Stop) -> Option<Ending> {
        let mut spent = self.budgets(stop).filter(|(_, used, allowed)| used >= allowed);
        spent.next().map(|(key, ..)| Ending::Finished(key))
    }

    /// A limit of `stop` that `earlier` didn't have and that is exceeded, and the amount used.
    pub fn newly_passed(self, stop: &Stop, earlier: &Stop) -> Option<(&'static str, f64)> {
        let is_new = |budget: &_| self.budgets(earlier).all(|old| old != *budget);
        let mut passed =
            self.budgets(stop).filter(is_new).filter(|(_, used, allowed)| used > allowed);
        passed.next().map(|(key, used, _)| (key, used))
    }

    pub fn share_done(self, stop: &Stop) -> Option<f64> {
        self.budgets(stop).map(|(_, used, allowed)| (used / allowed).min(1.0)).reduce(f64::max)
    }
}

/// The objective at the output point, on all the training data.
#[derive(Clone, Copy)]
pub(super) struct Measurement {
    pub loss: f64,
    pub gap: Option<f64>,
    pub grad_norm: Option<f64>,
}

pub(super) fn tolerance_reached(stop: &Stop, exact: &Measurement) -> Option<Ending> {
    let within =
        |value: Option<f64>, limit: Option<f64>| value.zip(limit).is_some_and(|(v, l)| v <= l);
    let endings = [
        (within(exact.gap, stop.gap), Ending::Converged("stop.gap")),
        (within(exact.grad_norm, stop.grad_norm), Ending::Converged("stop.grad_norm")),
        (within(Some(exact.loss), stop.train_loss), Ending::AT_TRAIN_LOSS),
        (exact.grad_norm == Some(0.0), Ending::Converged("zero gradient")),
    ];
    endings.into_iter().find(|(holds, _)| *holds).map(|(_, ending)| ending)
}

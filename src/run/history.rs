//! What a run remembers of its held-out scores: the best, the weights that reached it, and how long
//! ago that was. It follows the validation set. With none it follows the test set, which may then
//! show overfitting, but never chooses anything.

use tch::Tensor;

use crate::io::state::State;
use crate::sink::Row;
use crate::task::{Task, state_dict};

/// A held-out loss this many times its lowest is a sign of overfitting.
pub(super) const RISEN_LOSS: f64 = 1.1;
/// The scores without a new best after which augmentation is tried.
const STALL: u64 = 2;
/// Where every answer is right the loss falls for ever, and must not outlast any patience.
const TIE_BREAKING_LOSS: f64 = 1e-3;

#[derive(Default)]
pub(super) struct History {
    pub best: Option<Checked>,
    pub lowest_loss: Option<Checked>,
    pub scores_since_best: u64,
    /// For `data.augment: auto`, the last step that had no augmentation, once there is one.
    pub augments_after: Option<u64>,
    /// For `keep: best`, the state dict's values at `best`.
    weights: Vec<Option<Tensor>>,
}

/// One score on held-out data.
#[derive(Clone, Copy, Default)]
pub(super) struct Checked {
    pub step: u64,
    pub epoch: f64,
    pub loss: f64,
    /// For classes.
    pub accuracy: Option<f64>,
    pub rmse: Option<f64>,
    pub train_loss: Option<f64>,
    is_of_bytes: bool,
}

impl Checked {
    /// If the `row` has held-out scores.
    pub fn of(row: &Row, train_loss: Option<f64>) -> Option<Self> {
        let split = if row.get("validation/loss").is_some() { "validation" } else { "test" };
        let score = |name: &str| row.get(&format!("{split}/{name}"));
        Some(Self {
            step: row.step,
            epoch: row.epoch,
            loss: score("loss")?,
            accuracy: score("accuracy"),
            rmse: score("rmse"),
            train_loss,
            is_of_bytes: score("bits_per_byte").is_some(),
        })
    }

    pub fn as_validation_row(self) -> Row {
        let mut row = Row::default();
        for (name, score) in
            [("loss", Some(self.loss)), ("accuracy", self.accuracy), ("rmse", self.rmse)]
        {
            row.add(format!("validation/{name}"), score);
        }
        row
    }

    /// By the score that the result leads with, and at a tie by the loss.
    fn beats(&self, other: &Self) -> bool {
        match (self.accuracy.zip(other.accuracy), self.rmse.zip(other.rmse)) {
            (Some((own, others)), _) if !self.is_of_bytes => {
                own > others || (own == others && self.loss < other.loss - TIE_BREAKING_LOSS)
            }
            (_, Some((own, others))) => own < others,
            _ => self.loss < other.loss,
        }
    }

    fn state(checked: &mut Option<Self>, state: &mut State) {
        let mut step = checked.map(|checked| checked.step);
        state.field("step", &mut step);
        let Some(step) = step else { return };
        let checked = checked.get_or_insert(Self { step, ..Self::default() });
        state.field("epoch", &mut checked.epoch);
        state.field("loss", &mut checked.loss);
        state.field("accuracy", &mut checked.accuracy);
        state.field("rmse", &mut checked.rmse);
        state.field("train_loss", &mut checked.train_loss);
    }
}

impl History {
    /// Takes in a score, and says whether it is the best so far.
    pub fn record(&mut self, checked: Checked) -> bool {
        if self.lowest_loss.is_none_or(|lowest| checked.loss < lowest.loss) {
            self.lowest_loss = Some(checked);
        }
        let is_best = self.best.is_none_or(|best| checked.beats(&best));
        if is_best {
            self.best = Some(checked);
        }
        self.scores_since_best = if is_best { 0 } else { self.scores_since_best + 1 };
        is_best
    }

    /// Whether more of the same training looks useless: the `latest` score is the last of a few
    /// that were no better, or its loss is well over the lowest.
    pub fn has_stalled(&self, latest: Checked, patience: Option<u64>) -> bool {
        self.scores_since_best >= patience.map_or(STALL, |patience| patience.min(STALL))
            || self.lowest_loss.is_some_and(|lowest| latest.loss > RISEN_LOSS * lowest.loss)
    }

    /// Copies `x` and the task's buffers.
    pub fn keep_weights(&mut self, task: &mut dyn Task, x: &Tensor) {
        self.weights = state_dict(task, x).iter().map(|(_, value)| Some(value.copy())).collect();
    }

    /// Gives the task the buffers that were kept, if any were, and returns their point.
    pub fn load_weights(&self, task: &mut dyn Task, like: &Tensor) -> Option<Tensor> {
        self.weights.first()?.as_ref()?;
        let x = like.copy();
        for ((_, mut value), kept) in state_dict(task, &x).into_iter().zip(&self.weights) {
            value.copy_(kept.as_ref()?);
        }
        Some(x)
    }

    /// Checkpoints from before there was a history have none of these, and so start one anew.
    pub fn state(&mut self, state: &mut State, weight_names: &[String]) {
        state.group("best", |state| Checked::state(&mut self.best, state));
        state.group("lowest_loss", |state| Checked::state(&mut self.lowest_loss, state));
        if self.best.is_some() {
            state.field("scores_since_best", &mut self.scores_since_best);
        }
        state.field("augments_after", &mut self.augments_after);
        self.weights.resize_with(weight_names.len(), || None);
        for (name, value) in weight_names.iter().zip(&mut self.weights) {
            state.field(&format!("weights.{name}"), value);
        }
    }
}

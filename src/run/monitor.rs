//! What is measured after a step: the row for the logs, and whether the run has ended.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Experiment;
use super::ending::{self, Ending, Measurement};
use super::history::Checked;
use super::progress::Progress;
use crate::io::console;
use crate::math::vector::FlatVector;
use crate::objective::Objective;
use crate::oracle::StepRecord;
use crate::rule::{Outcome, Step};
use crate::sink::Row;

pub(super) struct Monitor<'a> {
    pub experiment: &'a mut Experiment,
    pub progress: &'a mut Progress,
}

/// What is known of the run after a step.
pub(super) struct Observation {
    pub row: Row,
    pub ending: Option<Ending>,
    pub agenda: Agenda,
}

impl Observation {
    pub fn has_diverged(&self) -> bool {
        matches!(self.ending, Some(Ending::Diverged(_)))
    }
}

/// What is yet to be done for a step. Some of it takes long, so a signal may leave it to the resume.
#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub(super) struct Agenda {
    pub is_logged: bool,
    pub is_scored: bool,
    /// Whether the history has yet to see the scores.
    pub is_recorded: bool,
    /// Whether the run ends here or `log.test_every` falls here, with or without held-out data.
    pub reads_instruments: bool,
    /// Where the step began, if there was one.
    pub epoch_before: Option<f64>,
}

/// What a step's observation must include.
#[derive(Clone, Copy)]
struct Due {
    row: bool,
    scores: bool,
    /// Whether the history has yet to see those scores.
    is_new: bool,
}

impl Monitor<'_> {
    /// A run may be over before its first step: it may start at the optimum, or be resumed after
    /// its end.
    pub fn observe_start(&mut self, is_resumed: bool) -> Result<Observation> {
        // Only where the unbroken run measured too, or a resume could meet a tolerance sooner.
        let was_measured = self.progress.step == 0 || self.progress.is_within_tolerance;
        // The start may be the best, if it is pretrained or linear.
        let is_candidate = self.progress.step == 0 && self.experiment.spec.keeps_best();
        let row = is_candidate || (self.experiment.logs_exactly && was_measured);
        let due = Due { row, scores: row, is_new: !is_resumed };
        let mut seen = self.observe(&Step::taken(), &StepRecord::default(), due)?;
        seen.agenda.is_logged &= !is_resumed;
        seen.agenda.reads_instruments = !is_resumed;
        Ok(seen)
    }

    pub fn observe_step(
        &mut self,
        step: &Step,
        record: &StepRecord,
        epoch_before: f64,
    ) -> Result<Observation> {
        let Experiment { oracle, spec, .. } = &mut self.experiment;
        let on_schedule = self.progress.step.is_multiple_of(spec.log.every.unwrap_or(1));
        let test_round = |epoch: f64| (epoch / spec.log.test_every).floor();
        let has_held_out = oracle.task().has_held_out();
        let ends_test_period;
        let due = if record.batch_size < oracle.samples() {
            ends_test_period = test_round(oracle.epoch()) > test_round(epoch_before);
            let scores = has_held_out && ends_test_period;
            Due { row: on_schedule || scores, scores, is_new: true }
        } else {
            // Each such step is an epoch, so the scores wait for a row instead of forcing one.
            let epoch_of_last_row = oracle.epoch() - spec.log.every.unwrap_or(1) as f64;
            ends_test_period =
                on_schedule && test_round(oracle.epoch()) > test_round(epoch_of_last_row);
            Due { row: on_schedule, scores: ends_test_period, is_new: true }
        };
        if on_schedule {
            self.progress.close_window();
        }
        let mut seen = self.observe(step, record, due)?;
        seen.agenda.reads_instruments |= ends_test_period;
        seen.agenda.epoch_before = Some(epoch_before);
        Ok(seen)
    }

    /// Adds the held-out scores, if they are due.
    pub fn score(&mut self, seen: &mut Observation) -> Result<()> {
        if seen.agenda.is_scored && !self.add_scores(&mut seen.row)? {
            *seen = self.diverged(seen.row.clone(), "the loss on held-out data");
        }
        Ok(())
    }

    /// Acts on the scores, once nothing can be interrupted any more.
    pub fn judge(&mut self, seen: &mut Observation) {
        if seen.agenda.is_recorded {
            self.record(&seen.row);
            self.augment_if_stalled(&seen.row);
            seen.ending = seen.ending.take().or_else(|| self.out_of_patience());
        }
    }

    /// The training loss to report, for a run that ended at `last_row`.
    pub fn final_loss(&mut self, last_row: &Row) -> Result<Option<f64>> {
        let Experiment { oracle, rule, logs_exactly, .. } = &mut self.experiment;
        Ok(match last_row.get("train/loss") {
            _ if !*logs_exactly => self.progress.latest_epoch.value(),
            None => Some(oracle.measure(rule.output(), false)?.0),
            measured => measured,
        })
    }

    fn observe(&mut self, step: &Step, record: &StepRecord, due: Due) -> Result<Observation> {
        let stop = self.experiment.spec.stop;
        let position = self.progress.position(&self.experiment.oracle);
        let mut row = Row::new(position.step, position.epoch, position.seconds, position.counts);
        let is_skipped = step.outcome == Outcome::Skipped;
        let lacks_loss = record.has_evaluated && record.loss.is_none();
        if step.outcome == Outcome::Diverged || (lacks_loss && !is_skipped) {
            return Ok(self.diverged(row, "the loss or its gradient"));
        }
        let converged = Ending::Converged("the rule can improve no further");
        let settled = self.progress.is_settled.then_some(converged);
        let mut ending =
            settled.or_else(|| position.limit_reached(&stop)).or_else(|| self.out_of_patience());

        if self.experiment.logs_exactly {
            if let Some(exact) = self.measure(due.row || ending.is_some(), record)? {
                if !exact.loss.is_finite() {
                    return Ok(self.diverged(row, "the loss"));
                }
                let reached = ending::tolerance_reached(&stop, &exact);
                self.progress.is_within_tolerance = reached.is_some();
                ending = reached.or(ending);
                row.add("train/loss", exact.loss);
                row.add("train/gap", exact.gap);
                row.add("train/grad_norm", exact.grad_norm);
            }
        } else {
            let whole_epoch = self.progress.loss_of_ended_epoch(position.epoch);
            if whole_epoch.zip(stop.train_loss).is_some_and(|(loss, limit)| loss <= limit) {
                ending = Some(Ending::AT_TRAIN_LOSS);
            }
            row.add("train/loss", self.progress.recent_loss());
            let gradient =
                record.gradient.as_ref().filter(|_| !is_skipped && (due.row || ending.is_some()));
            row.add("train/grad_norm", gradient.map(|gradient| gradient.length()));
        }
        for (name, value) in &step.scalars {
            row.add(format!("rule/{name}"), *value);
        }
        let has_batch = record.batch_size > 0 && self.experiment.oracle.samples() > 1;
        row.add("rule/batch_size", has_batch.then_some(record.batch_size as f64));
        let agenda = Agenda {
            is_logged: due.row || ending.is_some(),
            is_scored: due.scores || ending.is_some(),
            is_recorded: due.scores && due.is_new,
            reads_instruments: ending.is_some(),
            epoch_before: None,
        };
        Ok(Observation { row, ending, agenda })
    }

    /// Adds the row's held-out scores, if it has any, to the history.
    pub fn record(&mut self, row: &Row) {
        let Experiment { oracle, rule, spec, logs_exactly, .. } = &mut self.experiment;
        let Progress { history, latest_epoch, .. } = &mut self.progress;
        let train_loss = if *logs_exactly { row.get("train/loss") } else { latest_epoch.value() };
        let is_best = Checked::of(row, train_loss).is_some_and(|checked| history.record(checked));
        if is_best && spec.keeps_best() {
            history.keep_weights(oracle.task(), rule.output());
        }
    }

    fn augment_if_stalled(&mut self, row: &Row) {
        let (spec, history) = (&self.experiment.spec, &mut self.progress.history);
        let has_stalled = |latest| history.has_stalled(latest, spec.stop.patience);
        if spec.augments_on_demand()
            && history.augments_after.is_none()
            && Checked::of(row, None).is_some_and(has_stalled)
        {
            (history.augments_after, history.scores_since_best) = (Some(row.step), 0);
            console::note(format!(
                "note: validation has stalled at step {}, so augmentation is tried from here on",
                row.step
            ));
        }
    }

    fn out_of_patience(&self) -> Option<Ending> {
        let patience = self.experiment.spec.stop.patience?;
        let is_out = self.progress.history.scores_since_best >= patience;
        is_out.then_some(Ending::OUT_OF_PATIENCE)
    }

    /// Measures the output point for a row, or if a tolerance could end the run here.
    fn measure(&mut self, for_row: bool, record: &StepRecord) -> Result<Option<Measurement>> {
        let Experiment { oracle, rule, spec, f_star, .. } = &mut self.experiment;
        // A pass over the data after each mini-batch would dwarf the step, so those wait for a row.
        let is_cheap = record.batch_size == oracle.samples();
        let is_flat = || record.gradient.as_ref().is_some_and(|gradient| gradient.length() == 0.0);
        let with_gradient = for_row || (is_cheap && (spec.stop.grad_norm.is_some() || is_flat()));
        let may_be_within = |(gap, least): (f64, f64)| {
            record.floor_at(rule.output()).is_none_or(|floor| floor - least <= gap)
        };
        let limits = [spec.stop.gap.zip(*f_star), spec.stop.train_loss.map(|loss| (loss, 0.0))];
        let watches_loss = || is_cheap && limits.into_iter().flatten().any(may_be_within);
        if !with_gradient && !watches_loss() {
            self.progress.is_within_tolerance = false;
            return Ok(None);
        }
        let (loss, grad_norm) = oracle.measure(rule.output(), with_gradient)?;
        let exact = Measurement { loss, gap: f_star.map(|least| loss - least), grad_norm };
        if !with_gradient && ending::tolerance_reached(&spec.stop, &exact).is_some() {
            return self.measure(true, record);
        }
        Ok(Some(exact))
    }

    pub fn refresh_statistics(&mut self) -> Result<()> {
        let (Experiment { oracle, rule, spec, .. }, step) =
            (&mut self.experiment, self.progress.step);
        if rule.is_output_apart()
            && step > 0
            && self.progress.refreshed_step.replace(step) != Some(step)
        {
            oracle.parallel.refresh_statistics(rule.output(), spec.seed)?;
        }
        Ok(())
    }

    /// Returns whether the losses are finite.
    fn add_scores(&mut self, row: &mut Row) -> Result<bool> {
        if self.experiment.oracle.task().has_held_out() {
            self.refresh_statistics()?;
        }
        let Experiment { oracle, rule, .. } = &mut self.experiment;
        let mut are_finite = true;
        for (split, metrics) in oracle.parallel.metrics(rule.output())? {
            are_finite &= metrics.loss.is_finite();
            metrics.scores().for_each(|(key, value)| row.add(format!("{split}/{key}"), value));
        }
        Ok(are_finite)
    }

    fn diverged(&self, row: Row, what: &str) -> Observation {
        Observation { row, ending: Some(self.divergence(what)), agenda: Agenda::default() }
    }

    pub fn divergence(&self, what: &str) -> Ending {
        let step = self.progress.step;
        let cause = match step {
            0 => "the data or the start holds values too large for this problem. Scale them down",
            _ => self.experiment.when_diverging,
        };
        let kept =
            self.progress.saved_step.map(|step| format!(". The checkpoint of step {step} is kept"));
        let kept = kept.unwrap_or_default();
        let outlier = self.experiment.outlier_advice().unwrap_or_default();
        Ending::Diverged(format!(
            "{what} is not finite at step {step}. Likely cause: {cause}{outlier}{kept}"
        ))
    }
}

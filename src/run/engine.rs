//! The run loop: step, measure, log, checkpoint, and decide when to stop.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::checkpoint::Checkpoint;
use super::ending::{self, Position};
use super::folder::{self, Folder};
use super::ledger::{Exact, Ledger};
use super::{Ending, Experiment, Summary, Watch, tensor_file};
use crate::console;
use crate::distributed::Tag;
use crate::objective::{Objective, StepRecord};
use crate::rule::{Outcome, Step};
use crate::sink::{Progress, Row, Sink};
use crate::spec::Stop;
use crate::state::State;
use crate::task::state_dict;
use crate::vector::FlatVector;

const BETWEEN_FLUSHES: Duration = Duration::from_secs(1);

pub(super) struct Engine {
    experiment: Experiment,
    ledger: Ledger,
    has_shown_note: bool,
    /// The step of the checkpoint on disk.
    saved_step: Option<u64>,
    /// The last step whose output point got statistics of its own.
    refreshed_step: Option<u64>,
}

/// What is known of the run after a step.
struct Observation {
    row: Row,
    is_logged: bool,
    ending: Option<Ending>,
}

/// What a step's observation must include.
#[derive(Clone, Copy)]
struct Due {
    row: bool,
    scores: bool,
}

impl Engine {
    pub fn new(experiment: Experiment) -> Self {
        Self {
            experiment,
            ledger: Ledger::default(),
            has_shown_note: false,
            saved_step: None,
            refreshed_step: None,
        }
    }

    /// Takes up a checkpoint's state, and returns its step.
    pub fn restore(&mut self, checkpoint: Checkpoint) -> Result<u64> {
        let Experiment { identity, device, .. } = &self.experiment;
        checkpoint.check_belongs_to(identity)?.restore(*device, |state| self.state(state))?;
        Ok(*self.saved_step.insert(self.ledger.step))
    }

    /// Refuses a limit that differs from its `earlier` value and already lies behind the run, whose
    /// `config.yaml` would then describe a shorter run than the one it holds.
    pub fn check_limits_are_ahead(&self, earlier: &Stop) -> Result<()> {
        match self.position().newly_passed(&self.experiment.spec.stop, earlier) {
            Some((key, used)) => bail!("{key}: the run is already at {used}. Give a higher limit"),
            None => Ok(()),
        }
    }

    fn state(&mut self, state: &mut State) {
        state.group("run", |state| self.ledger.state(state));
        state.group("objective", |state| self.experiment.oracle.state(state));
        state.group("rule", |state| self.experiment.rule.state(state));
    }

    /// Runs to the end, from the start or from the restored checkpoint at step `resumed_at`.
    pub fn run(
        mut self,
        folder: &Folder,
        resumed_at: Option<u64>,
        watch: &Watch,
    ) -> Result<Summary> {
        let mut sinks = folder.begin(&mut self.experiment, resumed_at, self.ledger.seconds)?;
        console::note(&self.experiment.headline);
        let verb =
            resumed_at.map_or("writing to".into(), |step| format!("resuming at step {step} in"));
        console::note(format!("{verb} {}", folder.path().display()));

        let stop = self.experiment.spec.stop;
        let between_checkpoints = self.experiment.spec.checkpoint.every_seconds;
        let mut progress = Progress::new(self.position().share_done(&stop));
        let (mut clock, mut flushed, mut saved) = (Instant::now(), Instant::now(), Instant::now());
        let mut seen = self.observe_start(resumed_at.is_some())?;
        let ending = loop {
            if seen.is_logged {
                sinks.iter_mut().try_for_each(|sink| sink.record(&seen.row))?;
            }
            if flushed.elapsed() >= BETWEEN_FLUSHES {
                sinks.iter_mut().try_for_each(|sink| sink.flush())?;
                flushed = Instant::now();
            }
            let now = Instant::now();
            self.ledger.wall_seconds += (now - std::mem::replace(&mut clock, now)).as_secs_f64();
            let is_due =
                self.saved_step.is_none() || saved.elapsed().as_secs_f64() >= between_checkpoints;
            // What one rank sees, all act on.
            let ranks = &self.experiment.ranks;
            let signal = ranks.all_reduce_max(watch.signal().unwrap_or(0).into())?;
            let is_due = ranks.any(is_due)?;
            let interruption = (signal > 0.0).then_some(Ending::Interrupted(signal as i32));
            let mut ending = seen.ending.take().or(interruption);
            if (is_due || ending.is_some()) && !matches!(ending, Some(Ending::Diverged(_))) {
                ending = self.save(folder, &mut sinks)?.or(ending);
                saved = Instant::now();
            }
            if let Some(ending) = ending {
                break ending;
            }
            seen = self.advance()?;
            progress.show(&seen.row, self.position().share_done(&stop));
        };
        drop(progress);
        sinks.iter_mut().try_for_each(|sink| sink.flush())?;
        self.conclude(folder, ending, &seen.row)
    }

    fn position(&self) -> Position {
        let Ledger { step, seconds, .. } = self.ledger;
        let oracle = &self.experiment.oracle;
        Position { step, seconds, epoch: oracle.epoch(), counts: oracle.counts() }
    }

    /// A run may be over before its first step: it may start at the optimum, or be resumed after
    /// its end.
    fn observe_start(&mut self, is_resumed: bool) -> Result<Observation> {
        // Only where the unbroken run measured too, or a resume could meet a tolerance sooner.
        let was_measured = self.ledger.step == 0 || self.ledger.is_within_tolerance;
        let row = self.experiment.logs_exactly && was_measured;
        let due = Due { row, scores: row };
        let mut seen = self.observe(&Step::taken(), &StepRecord::default(), due)?;
        seen.is_logged &= !is_resumed;
        Ok(seen)
    }

    fn advance(&mut self) -> Result<Observation> {
        let Experiment { rule, oracle, spec, ranks, .. } = &mut self.experiment;
        let (epoch_before, started) = (oracle.epoch(), Instant::now());
        let step = rule.step(oracle)?;
        let record = oracle.take_record();
        self.ledger.seconds += ranks.all_reduce_max(started.elapsed().as_secs_f64())?;
        self.ledger.step += 1;
        self.ledger.is_settled = step.outcome == Outcome::Converged;
        if let Some(loss) = record.loss {
            self.ledger.add_loss(loss, record.batch_size, epoch_before);
        }
        if let Some(note) = step.note.as_ref().filter(|_| !self.has_shown_note) {
            console::note(format!("note: {note}"));
            self.has_shown_note = true;
        }

        let on_schedule = self.ledger.step.is_multiple_of(spec.log.every.unwrap_or(1));
        let test_round = |epoch: f64| (epoch / spec.log.test_every).floor();
        let has_held_out = oracle.task().held_out().is_some();
        let due = if record.batch_size < oracle.samples() {
            let scores = has_held_out && test_round(oracle.epoch()) > test_round(epoch_before);
            Due { row: on_schedule || scores, scores }
        } else {
            // Each such step is an epoch, so the scores wait for a row instead of forcing one.
            let epoch_of_last_row = oracle.epoch() - spec.log.every.unwrap_or(1) as f64;
            let scores = on_schedule && test_round(oracle.epoch()) > test_round(epoch_of_last_row);
            Due { row: on_schedule, scores }
        };
        if on_schedule {
            self.ledger.close_window();
        }
        self.observe(&step, &record, due)
    }

    fn observe(&mut self, step: &Step, record: &StepRecord, due: Due) -> Result<Observation> {
        let (position, stop) = (self.position(), self.experiment.spec.stop);
        let mut row = Row::new(position.step, position.epoch, position.seconds, position.counts);
        if step.outcome == Outcome::Diverged || (record.has_evaluated && record.loss.is_none()) {
            return Ok(self.diverged(row, "the loss or its gradient"));
        }
        let settled =
            self.ledger.is_settled.then_some(Ending::Converged("the rule can improve no further"));
        let mut ending = settled.or_else(|| position.limit_reached(&stop));

        if self.experiment.logs_exactly {
            if let Some(exact) = self.measure(due.row || ending.is_some(), record)? {
                if !exact.loss.is_finite() {
                    return Ok(self.diverged(row, "the loss"));
                }
                let reached = ending::tolerance_reached(&stop, &exact);
                self.ledger.is_within_tolerance = reached.is_some();
                ending = reached.or(ending);
                row.add("train/loss", exact.loss);
                row.add("train/gap", exact.gap);
                row.add("train/grad_norm", exact.grad_norm);
            }
        } else {
            row.add("train/loss", self.ledger.recent_loss());
            let gradient = record.gradient.as_ref().filter(|_| due.row || ending.is_some());
            row.add("train/grad_norm", gradient.map(|gradient| gradient.length()));
        }
        if (due.scores || ending.is_some()) && !self.add_scores(&mut row)? {
            return Ok(self.diverged(row, "the loss on held-out data"));
        }
        for (name, value) in &step.scalars {
            row.add(format!("rule/{name}"), *value);
        }
        let has_batch = record.batch_size > 0 && self.experiment.oracle.samples() > 1;
        row.add("rule/batch_size", has_batch.then_some(record.batch_size as f64));
        Ok(Observation { row, is_logged: due.row || ending.is_some(), ending })
    }

    /// Measures the output point for a row, or if a tolerance could end the run here.
    fn measure(&mut self, for_row: bool, record: &StepRecord) -> Result<Option<Exact>> {
        let Experiment { oracle, rule, spec, f_star, .. } = &mut self.experiment;
        // A pass over the data after each mini-batch would dwarf the step, so those wait for a row.
        let is_cheap = record.batch_size == oracle.samples();
        let is_flat = || record.gradient.as_ref().is_some_and(|gradient| gradient.length() == 0.0);
        let with_gradient = for_row || (is_cheap && (spec.stop.grad_norm.is_some() || is_flat()));
        let may_be_within = |(gap, least): (f64, f64)| {
            record.floor_at(rule.output()).is_none_or(|floor| floor - least <= gap)
        };
        let watches_gap = || is_cheap && spec.stop.gap.zip(*f_star).is_some_and(may_be_within);
        if !with_gradient && !watches_gap() {
            self.ledger.is_within_tolerance = false;
            return Ok(None);
        }
        let (loss, grad_norm) = oracle.measure(rule.output(), with_gradient)?;
        let exact = Exact { loss, gap: f_star.map(|least| loss - least), grad_norm };
        if !with_gradient && ending::tolerance_reached(&spec.stop, &exact).is_some() {
            return self.measure(true, record);
        }
        Ok(Some(exact))
    }

    fn refresh_statistics(&mut self) -> Result<()> {
        let (Experiment { oracle, rule, spec, .. }, step) =
            (&mut self.experiment, self.ledger.step);
        if rule.is_output_apart() && step > 0 && self.refreshed_step.replace(step) != Some(step) {
            oracle.parallel.refresh_statistics(rule.output(), spec.seed)?;
        }
        Ok(())
    }

    /// Returns whether the losses are finite.
    fn add_scores(&mut self, row: &mut Row) -> Result<bool> {
        if self.experiment.oracle.task().held_out().is_some() {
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
        Observation { row, is_logged: false, ending: Some(self.divergence(what)) }
    }

    fn divergence(&self, what: &str) -> Ending {
        let step = self.ledger.step;
        let cause = match step {
            0 => "the data or the start holds values too large for this problem. Scale them down",
            _ => self.experiment.when_diverging,
        };
        let kept = self.saved_step.map(|step| format!(". The checkpoint of step {step} is kept"));
        let kept = kept.unwrap_or_default();
        Ending::Diverged(format!(
            "{what} is not finite at step {step}. Likely cause: {cause}{kept}"
        ))
    }

    /// Writes a checkpoint, unless that would replace a good one with a diverged one.
    fn save(&mut self, folder: &Folder, sinks: &mut [Box<dyn Sink>]) -> Result<Option<Ending>> {
        let length =
            Some(self.experiment.rule.output().length()).filter(|length| length.is_finite());
        self.experiment.ranks.agree(Tag::Parameters, length.map_or(u64::MAX, f64::to_bits))?;
        if length.is_none() {
            return Ok(Some(self.divergence("a parameter")));
        }
        if folder.is_claimed() {
            sinks.iter_mut().try_for_each(|sink| sink.sync())?;
            let tensors = State::save(|state| self.state(state));
            Checkpoint::write(folder, &self.experiment, tensors)?;
        }
        self.saved_step = Some(self.ledger.step);
        Ok(None)
    }

    fn conclude(mut self, folder: &Folder, ending: Ending, last_row: &Row) -> Result<Summary> {
        let mut results = last_row.clone();
        let mut train_loss = self.ledger.latest_epoch.value();
        if matches!(ending, Ending::Diverged(_)) {
            (results, train_loss) = (Row::default(), None);
        } else {
            if self.experiment.logs_exactly {
                let Experiment { oracle, rule, .. } = &mut self.experiment;
                train_loss = match results.get("train/loss") {
                    None => Some(oracle.measure(rule.output(), false)?.0),
                    measured => measured,
                };
            }
            self.refresh_statistics()?;
            let weights = state_dict(self.experiment.oracle.task(), self.experiment.rule.output());
            folder.write(folder::MODEL, &tensor_file::encode_weights(weights)?)?;
        }
        let summary = Summary::new(
            &self.experiment,
            &self.ledger,
            ending,
            train_loss,
            &results,
            folder.path(),
        );
        folder
            .write(folder::SUMMARY, (serde_json::to_string_pretty(&summary)? + "\n").as_bytes())?;
        Ok(summary)
    }
}

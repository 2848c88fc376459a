//! The run loop: step, measure, log, checkpoint, and decide when to stop.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::checkpoint::Checkpoint;
use super::ending::Position;
use super::folder::{self, Folder};
use super::instruments::{self, LastStep};
use super::monitor::{Monitor, Observation};
use super::postponed::Postponed;
use super::progress::Progress;
use super::results::Results;
use super::{Ending, Experiment, Summary, snapshot, tensor_file};
use crate::distributed::Tag;
use crate::io::console;
use crate::io::signals::{self, Interrupted};
use crate::io::state::State;
use crate::math::vector::FlatVector;
use crate::rule::Outcome;
use crate::sink::{ProgressMeter, Row, Sink};
use crate::spec::Stop;
use crate::task::state_dict;

const BETWEEN_FLUSHES: Duration = Duration::from_secs(1);

pub(super) struct Engine {
    experiment: Experiment,
    progress: Progress,
    postponed: Option<Postponed>,
    has_shown_note: bool,
}

impl Engine {
    pub fn new(experiment: Experiment) -> Self {
        Self { experiment, progress: Progress::default(), postponed: None, has_shown_note: false }
    }

    /// Takes up a checkpoint's state, and returns its step.
    pub fn restore(&mut self, checkpoint: Checkpoint) -> Result<u64> {
        let Experiment { identity, device, .. } = &self.experiment;
        checkpoint.check_belongs_to(identity)?.restore(*device, |state| self.state(state))?;
        self.augment_as_at(self.progress.step);
        Ok(*self.progress.saved_step.insert(self.progress.step))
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
        state.group("run", |state| self.progress.state(state));
        state.json("run.postponed", &mut self.postponed);
        let Experiment { oracle, rule, spec, .. } = &mut self.experiment;
        let kept = spec.keeps_best().then(|| state_dict(oracle.task(), rule.output()));
        let names = Vec::from_iter(kept.into_iter().flatten().map(|(name, _)| name));
        state.group("history", |state| self.progress.history.state(state, &names));
        state.group("objective", |state| self.experiment.oracle.state(state));
        state.group("rule", |state| self.experiment.rule.state(state));
    }

    /// Runs to the end, from the start or from the restored checkpoint at step `resumed_at`.
    pub fn run(mut self, folder: &Folder, resumed_at: Option<u64>) -> Result<Summary> {
        let mut sinks = folder.begin(&mut self.experiment, resumed_at, self.progress.seconds)?;
        self.experiment.overview.iter().for_each(console::note);
        console::note(&self.experiment.headline);
        let verb =
            resumed_at.map_or("writing to".into(), |step| format!("resuming at step {step} in"));
        console::note(format!("{verb} {}", folder.path().display()));

        let stop = self.experiment.spec.stop;
        let between_checkpoints = self.experiment.spec.checkpoint.every_seconds;
        let (mut clock, mut flushed, mut saved) = (Instant::now(), Instant::now(), Instant::now());
        let mut seen = self.monitor().observe_start(resumed_at.is_some())?;
        if resumed_at.is_none() {
            instruments::read_step(&mut self.experiment, &mut seen, &LastStep::default());
        }
        if let Some(postponed) = self.postponed.take() {
            postponed.take_up(&mut seen);
        }
        self.complete(&mut seen, folder)?;
        let mut meter = ProgressMeter::new(self.position().share_done(&stop));
        let ending = loop {
            if seen.agenda.is_logged {
                sinks.iter_mut().try_for_each(|sink| sink.record(&seen.row))?;
            }
            if flushed.elapsed() >= BETWEEN_FLUSHES {
                sinks.iter_mut().try_for_each(|sink| sink.flush())?;
                flushed = Instant::now();
            }
            let now = Instant::now();
            self.progress.wall_seconds += (now - std::mem::replace(&mut clock, now)).as_secs_f64();
            let is_due = self.progress.saved_step.is_none()
                || saved.elapsed().as_secs_f64() >= between_checkpoints;
            // What one rank sees, all act on.
            let ranks = &self.experiment.ranks;
            let signal = ranks.all_reduce_max(signals::received().unwrap_or(0).into())?;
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
            self.complete(&mut seen, folder)?;
            meter.show(&seen.row, self.position().share_done(&stop));
        };
        drop(meter);
        sinks.iter_mut().try_for_each(|sink| sink.flush())?;
        self.conclude(folder, ending, &seen.row)
    }

    fn position(&self) -> Position {
        self.progress.position(&self.experiment.oracle)
    }

    fn monitor(&mut self) -> Monitor<'_> {
        Monitor { experiment: &mut self.experiment, progress: &mut self.progress }
    }

    fn augment_as_at(&mut self, step: u64) {
        if self.progress.history.augments_after.is_some_and(|plain| step > plain) {
            self.experiment.oracle.task().start_augmenting();
        }
    }

    fn advance(&mut self) -> Result<Observation> {
        self.augment_as_at(self.progress.step + 1);
        let Experiment { rule, oracle, ranks, spec, .. } = &mut self.experiment;
        let before = spec.log.norms.then(|| rule.output().copy());
        let (epoch_before, started) = (oracle.epoch(), Instant::now());
        let step = rule.step(oracle)?;
        let record = oracle.take_record();
        self.progress.seconds += ranks.all_reduce_max(started.elapsed().as_secs_f64())?;
        self.progress.step += 1;
        self.progress.is_settled = step.outcome == Outcome::Converged;
        if let Some(loss) = record.loss.filter(|_| step.outcome != Outcome::Skipped) {
            self.progress.add_loss(loss, record.batch_size, epoch_before);
        }
        step.finding.iter().for_each(|finding| console::note(format!("note: {finding}")));
        if let Some(note) = step.note.as_ref().filter(|_| !self.has_shown_note) {
            match step.outcome {
                Outcome::Skipped => {
                    console::alert(format!("warning: at step {}, {note}", self.progress.step))
                }
                _ => console::note(format!("note: {note}")),
            }
            self.has_shown_note = true;
        }
        let mut seen = self.monitor().observe_step(&step, &record, epoch_before)?;
        let last_step = LastStep { gradient: record.gradient, before };
        instruments::read_step(&mut self.experiment, &mut seen, &last_step);
        Ok(seen)
    }

    /// Works through the observation's agenda. If a signal cuts that short, the checkpoint gets it.
    fn complete(&mut self, seen: &mut Observation, folder: &Folder) -> Result<()> {
        let tags_before = seen.row.tags.len();
        let mut measure = || {
            self.monitor().score(seen)?;
            instruments::read_point(self.monitor(), seen)?;
            match seen.agenda.epoch_before.filter(|_| !seen.has_diverged()) {
                Some(epoch_before) => snapshot::keep_if_due(self.monitor(), folder, epoch_before),
                None => Ok(()),
            }
        };
        match signals::catch(measure())? {
            Ok(()) => self.monitor().judge(seen),
            Err(Interrupted(signal)) => {
                seen.row.tags.truncate(tags_before);
                self.postponed = Some(Postponed::of(seen));
                (seen.ending, seen.agenda.is_logged) = (Some(Ending::Interrupted(signal)), false);
            }
        }
        Ok(())
    }

    /// Writes a checkpoint, unless that would replace a good one with a diverged one.
    fn save(&mut self, folder: &Folder, sinks: &mut [Box<dyn Sink>]) -> Result<Option<Ending>> {
        let length =
            Some(self.experiment.rule.output().length()).filter(|length| length.is_finite());
        self.experiment.ranks.agree(Tag::Parameters, length.map_or(u64::MAX, f64::to_bits))?;
        if length.is_none() {
            return Ok(Some(self.monitor().divergence("a parameter")));
        }
        if folder.is_claimed() {
            sinks.iter_mut().try_for_each(|sink| sink.sync())?;
            let tensors = State::save(|state| self.state(state));
            Checkpoint::write(folder, &self.experiment, tensors)?;
        }
        self.progress.saved_step = Some(self.progress.step);
        Ok(None)
    }

    fn conclude(mut self, folder: &Folder, mut ending: Ending, last_row: &Row) -> Result<Summary> {
        let mut results = Results::default();
        if !matches!(ending, Ending::Diverged(_)) {
            let x;
            (x, results) = Results::conclude(self.monitor(), &mut ending, last_row)?;
            if folder.is_claimed() {
                let weights = state_dict(self.experiment.oracle.task(), &x);
                folder.write(folder::MODEL, &tensor_file::encode_weights(weights)?)?;
            }
        }
        let by_class = results
            .qualities
            .iter()
            .filter_map(|(split, quality)| Some((split, quality.by_class.as_ref()?)));
        let by_class = BTreeMap::from_iter(by_class);
        if !by_class.is_empty() {
            folder.write(folder::CLASSES, &serde_json::to_vec(&by_class)?)?;
        }
        let summary =
            Summary::new(&self.experiment, &self.progress, ending, results, folder.path());
        folder.write_json(folder::SUMMARY, &summary).map(|()| summary)
    }
}

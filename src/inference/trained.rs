//! Using a run's model afterwards: scoring it again, and applying it to new files.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value as Json;
use tch::{Device, Tensor};

use super::predictions::{Outputs, Predictions, Scores};
use crate::data::{
    Data, Fetch, Loader, Preprocessing, Samples, Split, Table, Target, Training, Unseen,
};
use crate::device::{DeviceChoice, threads};
use crate::distributed::Shard;
use crate::io::console;
use crate::io::text::read_whole;
use crate::math::vector::to_host;
use crate::model::Supervised;
use crate::quality::{Quality, key_for};
use crate::run::task_builder::TaskBuilder;
use crate::run::tensor_file::TensorFile;
use crate::run::weights::{self, Misfits};
use crate::run::{Request, preprocessing_file, snapshot, stored, upgrade};
use crate::spec::Spec;
use crate::task::{Answers, Task};
use crate::yaml::Document;

const WHOLE: (&[String], Misfits) =
    (&[], Misfits::Refuse("Has the model in config.yaml changed since the run?"));

/// A run's model, ready for new files.
pub(crate) struct Trained {
    pub(super) folder: PathBuf,
    pub(super) document: Document,
    pub(super) spec: Spec,
    pub(super) preprocessing: Preprocessing,
    pub(super) training: Training,
    /// The run's scores, if they are those of these weights.
    pub(super) scores: Vec<(String, f64)>,
    /// `None` for a `problem`.
    pub(super) device: Option<Device>,
    weights_path: PathBuf,
    weights: Vec<u8>,
}

impl Request<'_> {
    fn names_device(&self) -> bool {
        self.overrides.iter().any(|change| change.key == "device")
    }

    /// The scores of a run's saved weights, or of one of its snapshots, on its own data.
    pub fn rescore(&self, run_or_snapshot: &Path) -> Result<Scores> {
        let (folder, path) = &snapshot::locate(run_or_snapshot)?;
        let bytes = read_whole(path)?;
        let document = upgrade::load(folder, &self.overrides)?;
        let mut plan = self.plan(&document, Some(folder))?;
        let stored_device = plan.spec.device;
        // The run's own device repeats its scores best, but this may be another machine.
        if !self.names_device() && stored_device.why_not().is_some() {
            console::note(format!("note: there is no {stored_device} here, so --device is auto"));
            plan.spec.device = DeviceChoice::Auto;
        }
        let (mut oracle, data_hash, preprocessing) =
            plan.load_objective(&mut Loader::new(Fetch::from_environment()))?;
        ensure!(
            stored::data_hash(folder).is_none_or(|then| then == data_hash),
            "the data has changed since {} was trained. Point `data` at the same samples with \
             --set, or score other files with --input",
            folder.display()
        );
        let x = weights::blank(oracle.task(), plan.spec.kind());
        weights::load(oracle.task(), &x, (path, &bytes), WHOLE)?;
        let mut scores = Scores::default();
        if plan.logs_exactly(&oracle) {
            scores.plain.push(("train_loss".into(), oracle.measure(&x, false)?.0));
        }
        for (split, metrics, answers) in oracle.parallel.answers(&x)? {
            scores.plain.extend(metrics.scores().map(|(key, value)| (key_for(split, key), value)));
            scores
                .qualities
                .extend(preprocessing.iter().map(|of| (split, Quality::of(&answers, of))));
        }
        ensure!(
            !scores.plain.is_empty(),
            "{} held no samples out. Give a labelled file with --input",
            folder.display()
        );
        Ok(scores)
    }

    /// Needs the run folder alone, and not the training data.
    pub fn open(&self, run_or_snapshot: &Path) -> Result<Trained> {
        let (ref folder, weights_path) = snapshot::locate(run_or_snapshot)?;
        let weights = read_whole(&weights_path)?;
        let document = upgrade::load(folder, &self.overrides)?;
        let (mut spec, mut preprocessing) =
            (Spec::read(&document)?, preprocessing_file::read(folder)?);
        let summary = stored::summary(folder).unwrap_or_default();
        let answer = summary["baseline_answer"].as_f64();
        preprocessing.baseline = answer.filter(|&answer| preprocessing.target.can_be(answer));
        // Where it was trained says nothing of this machine.
        let choice = if self.names_device() { spec.device } else { DeviceChoice::Auto };
        let device = spec.model.as_ref().map(|_| choice.resolve()).transpose()?;
        threads::set_count(threads::default_count());
        let (folder, device) = (folder.into(), device.map(|(device, _)| device));
        let is_as_scored = !snapshot::is_one(&weights_path)
            && self.overrides.iter().all(|change| change.key == "device");
        let scores = if is_as_scored { held_out_scores(&summary) } else { Vec::new() };
        let training = Training::of(spec.data.take());
        Ok(Trained {
            folder,
            document,
            spec,
            preprocessing,
            training,
            scores,
            device,
            weights_path,
            weights,
        })
    }
}

impl Trained {
    pub fn is_of_text(&self) -> bool {
        matches!(self.preprocessing.target, Target::NextByte)
    }

    /// The network over these samples, and its weights.
    pub(super) fn network(&mut self, data: Data) -> Result<(Supervised, Tensor)> {
        let Self { folder, document, spec, preprocessing, device, weights_path, weights, .. } =
            self;
        let device = device.context("the spec has no model")?;
        let mut task =
            TaskBuilder::new(document, Some(folder))?.network(spec, device, data, preprocessing)?;
        let x = weights::blank(&task, spec.kind());
        weights::load(&mut task, &x, (weights_path, weights), WHOLE)?;
        Ok((task, x))
    }

    /// On a labelled file or folder, or a text.
    pub fn scores(mut self, input: &Path) -> Result<Scores> {
        if !self.is_of_text() {
            return self.predict(input, true)?.scores();
        }
        let (mut task, x) = self
            .network(Unseen::read(input, &self.training, &self.preprocessing.input, None)?.data)?;
        let mut answers = Answers::default();
        let metrics = task.metrics(&x, (Split::Train, Shard::WHOLE), Some(&mut answers))?;
        Ok(Scores::of_file(metrics, Quality::of(&answers, &self.preprocessing)))
    }

    pub fn predict(mut self, input: &Path, with_labels: bool) -> Result<Predictions> {
        let classes = with_labels.then_some(self.preprocessing.target.classes());
        let Unseen { data, id_kind, ids, labels } =
            Unseen::read(input, &self.training, &self.preprocessing.input, classes)?;
        let outputs: Outputs = if self.device.is_some() {
            let (mut task, x) = self.network(data)?;
            Box::new(move |each| task.outputs(&x, each))
        } else {
            let Data::Table(tables) = data else { bail!(self.damaged()) };
            let outputs = self.preprocessing.target.outputs();
            let all = linear_outputs(&self.linear_weights()?, &tables.train, outputs);
            Box::new(move |each| each(&all))
        };
        Ok(Predictions {
            preprocessing: self.preprocessing,
            input: input.into(),
            id_kind,
            ids,
            labels,
            outputs,
        })
    }

    /// A `problem`'s x: a weight for each feature, and perhaps an intercept.
    pub(super) fn linear_weights(&self) -> Result<Vec<f64>> {
        let width = self.preprocessing.input.shape.iter().product();
        let read = || TensorFile::decode(&self.weights).ok()?.tensors.get("x")?.to_tensor().ok();
        let x = read().map(|x| to_host(&x)).filter(|x| (width..=width + 1).contains(&x.len()));
        x.with_context(|| self.damaged())
    }

    fn damaged(&self) -> String {
        format!("{} is damaged. Write it again with --resume", self.weights_path.display())
    }
}

fn held_out_scores(summary: &Json) -> Vec<(String, f64)> {
    let scores = ["accuracy", "rmse", "bits_per_byte"];
    let keys = ["test", "validation"].map(|split| scores.map(|score| key_for(split, score)));
    let known = |key: String| summary[&key].as_f64().map(|value| (key, value));
    keys.into_iter().flatten().filter_map(known).collect()
}

/// A `problem`'s answers, as a network's `outputs`. Against a logit of 0, its own is the other logit.
fn linear_outputs(x: &[f64], table: &Table, outputs: usize) -> Vec<f64> {
    let of_row =
        |row| std::iter::repeat_n(0.0, outputs - 1).chain([crate::problem::predict(table, row, x)]);
    (0..table.count()).flat_map(of_row).collect()
}

//! From a spec's `data`, `init` and `model` or `problem` to a task.

mod published;
mod start;

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::{Value as Json, json};
use tch::Device;

use super::attachment::{self, Attachment};
use super::preprocessing_file;
use crate::data::{Bins, Data, DataSpec, Dataset, Fetch, Input, Loader, Preprocessing, Target};
use crate::distributed::{Communicator, Shard};
use crate::io::console;
use crate::model::{CannotFreeze, Model, ModuleOptions, StoredRun, Supervised};
use crate::nn::images::{Augmentation, ResizedCrops};
use crate::oracle::DataParallel;
use crate::spec::{Kernels, Spec};
use crate::yaml::Document;

pub(crate) struct TaskBuilder<'a> {
    document: &'a Document,
    /// The run's own, if it has begun.
    folder: Option<&'a Path>,
    pub model: Option<Model>,
    /// The files that were read so far.
    pub attachments: Vec<Attachment>,
}

pub(crate) struct LoadedTask {
    pub parallel: DataParallel,
    /// For whatever can predict.
    pub preprocessing: Option<Preprocessing>,
    /// As a checkpoint records it.
    pub data_hash: Json,
    /// What was read from a user's files.
    pub overview: Option<String>,
}

impl<'a> TaskBuilder<'a> {
    pub fn new(document: &'a Document, folder: Option<&'a Path>) -> Result<Self> {
        let model = document.root.get("model").map(Model::find).transpose()?;
        Ok(Self { document, folder, model, attachments: Vec::new() })
    }

    pub fn load(
        &mut self,
        spec: &mut Spec,
        device: Device,
        loader: &mut Loader,
        ranks: &Communicator,
    ) -> Result<LoadedTask> {
        self.fetch_model(spec, loader.fetch, ranks)?;
        let sharers = if spec.has_mini_batches() { ranks.clone() } else { Communicator::default() };
        // Each rank of a network holds all the data.
        let shard = if self.model.is_some() { Shard::WHOLE } else { sharers.shard() };
        let load = |data| loader.load_on_ranks(data, shard, ranks);
        let mut dataset = spec.data.as_ref().map(load).transpose()?;
        let data_hash = json!(dataset.as_ref().map(|data| format!("{:016x}", data.fingerprint())));
        if spec.augments_on_demand() {
            let has_images =
                dataset.as_ref().is_some_and(|set| matches!(set.data, Data::Images { .. }));
            self.document.refuse_if(!has_images, "data.augment", "is for images. Remove it")?;
            let message = "auto needs `keep: best`, which undoes augmentation that doesn't help";
            self.document.refuse_if(!spec.keeps_best(), "data.augment", message)?;
        }
        let resizes = spec.data.as_ref().and_then(DataSpec::crop_scale).is_some();
        let message = "is for `augment: true`, and `light` only shifts. Remove one of the two";
        self.document.refuse_if(resizes && spec.augments_lightly(), "data.crop_scale", message)?;
        if resizes && !spec.may_augment() {
            console::alert("warning: data.crop_scale does nothing without `data.augment: true`");
        }
        let has_validation =
            dataset.as_ref().is_some_and(|set| set.training_and_validation_samples()[1] > 0);
        let overview;
        let (task, preprocessing) = if let Some(problem) = &spec.problem {
            let fault = |error| self.document.error_at("problem", error);
            let target = dataset.as_mut().map_or(Ok(None), |data| problem.target(data));
            let outlier =
                dataset.as_ref().map_or(Ok(None), |data| self.check_outliers(spec, data))?;
            overview = dataset.as_ref().and_then(Dataset::describe);
            let preprocessing =
                target.map_err(fault)?.zip(dataset.as_ref()).map(|(target, data)| Preprocessing {
                    target,
                    baseline: Some(data.baseline()),
                    outlier,
                    input: data.input.clone(),
                });
            let data = dataset.map(|dataset| dataset.data);
            (problem.build(data, shard, spec.seed).map_err(fault)?, preprocessing)
        } else {
            let mut dataset = dataset.context("the spec has no data")?;
            dataset.settle_goal(None)?;
            let outlier = self.check_outliers(spec, &dataset)?;
            self.normalize_as_published(&mut dataset)?;
            let described = dataset.describe();
            let (baseline, target) = (Some(dataset.baseline()), dataset.encode_labels()?);
            let mut preprocessing =
                Preprocessing { target, baseline, outlier, input: dataset.input };
            preprocessing.input.bins = self.bins(spec, &dataset.data, &preprocessing.input)?;
            let mut network = self.network(spec, device, dataset.data, &mut preprocessing)?;
            network.keep_frozen_outputs();
            let form = preprocessing.input.describe_form().map(|line| format!("\n  {line}"));
            overview = described.map(|described| described + &form.unwrap_or_default());
            spec.micro_batch = Some(network.micro_batch);
            (Box::new(network) as _, Some(preprocessing))
        };
        let lacks = !has_validation || !task.has_held_out();
        let message = "needs validation samples, since the test set must choose nothing. Set \
                       data.validation, such as to 0.1";
        self.document.refuse_if(lacks && spec.keeps_best(), "keep", message)?;
        self.document.refuse_if(lacks && spec.stop.patience.is_some(), "stop.patience", message)?;
        Ok(LoadedTask {
            parallel: DataParallel { task, ranks: sharers },
            preprocessing,
            data_hash,
            overview,
        })
    }

    /// Warns of wild values, and gives the place of one.
    /// A new run is refused if it could only end as diverged. Bins hold a wild cell in.
    fn check_outliers(&self, spec: &Spec, dataset: &Dataset) -> Result<Option<String>> {
        let is_clamped = [spec.bins.is_some_and(|count| count > 0), false];
        for (outlier, is_clamped) in dataset.outliers().into_iter().zip(is_clamped) {
            let Some(outlier) = outlier else { continue };
            ensure!(
                !outlier.is_unscorable || is_clamped || self.folder.is_some(),
                "{}",
                outlier.message
            );
            outlier.warn();
        }
        Ok(dataset.outliers().into_iter().flatten().last().map(|outlier| outlier.place.clone()))
    }

    fn bins(&self, spec: &Spec, data: &Data, input: &Input) -> Result<Option<Bins>> {
        let Some(count @ 1..) = spec.bins else { return Ok(None) };
        let fitted = match (data, &input.shape[..]) {
            (Data::Table(splits), [_]) if self.model.as_ref().is_some_and(Model::takes_bins) => {
                Bins::fit(&splits.train, count, input.form.terms())
            }
            (Data::Table(_), [_]) => Err(anyhow!("is not for tokens or TorchScript. Remove it")),
            _ => Err(anyhow!("is for rows of numbers, and the data has none. Remove it")),
        };
        fitted.map(Some).map_err(|error| self.document.error_at("bins", error))
    }

    pub fn network(
        &mut self,
        spec: &Spec,
        device: Device,
        data: Data,
        preprocessing: &mut Preprocessing,
    ) -> Result<Supervised> {
        let model = self.model.as_mut().context("the spec has no model")?;
        if model.published.is_none() {
            model.fetch(self.folder, Fetch::from_environment(), &Communicator::default(), false)?;
        }
        let read = |path| Attachment::read(attachment::SCRIPT, path, self.folder);
        let fault = |error| self.document.error_at("model.torchscript", error);
        let script = model.torchscript().map(read).transpose().map_err(fault)?;
        let label_smoothing = spec.label_smoothing.unwrap_or(0.0);
        let is_regression = matches!(preprocessing.target, Target::Regression { .. });
        let message = "is for classes, and this data's targets are values. Remove it";
        self.document.refuse_if(
            is_regression && label_smoothing > 0.0,
            "label_smoothing",
            message,
        )?;
        let lacks_images = !matches!(data, Data::Images { .. });
        self.document.refuse_if(
            lacks_images && spec.flips_at_test(),
            "test_flips",
            "is for images. Remove it",
        )?;
        // Only a TorchScript network is tried on the data.
        let stored = self.folder.filter(|_| script.is_some()).map(|folder| StoredRun {
            took_numbers: preprocessing_file::read(folder)
                .is_ok_and(|kept| kept.input.tokens.is_none()),
            probes_dropout_on_noise: spec.probes_dropout_on_noise,
        });
        let options = ModuleOptions {
            seed: spec.seed,
            members: spec.ensemble.unwrap_or(1),
            kind: spec.kind(),
            device,
            precision: spec.precision.unwrap_or_default(),
            allows_kernels: spec.kernels == Kernels::Auto,
            label_smoothing,
            freeze: &spec.freeze,
            stored,
            script: script.as_ref().map(|script| &script.bytes[..]),
        };
        let network = Supervised::new(model, data, preprocessing, spec.micro_batch, options);
        let mut network = network.map_err(|error| match error.is::<CannotFreeze>() {
            true => self.document.error_at("freeze", error),
            false => error,
        })?;
        network.may_augment = spec.augments_on_demand();
        network.test_flips = spec.flips_at_test();
        network.augment_by(match spec.data.as_ref().and_then(DataSpec::crop_scale) {
            Some(scale) => Augmentation::Resized(ResizedCrops { scale }),
            None if spec.augments_lightly() => Augmentation::Light,
            None => Augmentation::Padded,
        });
        self.attachments.extend(script);
        Ok(network)
    }
}

//! From a spec to an objective and a rule, with every check made before the first step.

use std::path::Path;

use anyhow::{Result, bail};
use serde_json::{Value as Json, json};
use tch::{Cuda, Device};
use xxhash_rust::xxh3::xxh3_64;

use super::attachment::Attachment;
use super::task_builder::{LoadedTask, TaskBuilder};
use crate::data::{Loader, Preprocessing, Split};
use crate::device::precision::Bf16Support;
use crate::device::{DeviceChoice, threads};
use crate::distributed::{Communicator, Tag};
use crate::io::console;
use crate::model::Model;
use crate::objective::Objective;
use crate::oracle::{DataParallel, Oracle, Solution};
use crate::rule::{Batches, Choice, Group, Registry, Setting, StepRule};
use crate::spec::{BatchSize, Dtype, FStar, Spec, Stop};
use crate::task::{self, Sampling};
use crate::yaml::{Document, Section};

const DEFAULT_BATCH: usize = 128;
const DEFAULT_PRETRAINED_BATCH: usize = 32;
const DEFAULT_EPOCHS: f64 = 10.0;
const DEFAULT_FULL_BATCH_STEPS: u64 = 1000;

/// A spec that has passed every check that needs no data.
pub(crate) struct Plan<'a> {
    pub spec: Spec,
    document: &'a Document,
    choice: Choice<'a>,
    builder: TaskBuilder<'a>,
    ranks: Communicator,
    remarks: Option<String>,
    /// It is only being checked.
    is_trial: bool,
}

/// A spec that has passed its checks, with its defaults filled in.
pub(crate) struct Validated {
    pub spec: Spec,
    /// As a checkpoint records it. `None` if the data was not at hand.
    pub data_hash: Option<Json>,
    pub overview: Option<String>,
    pub attachments: Vec<Attachment>,
}

/// Everything a run needs, ready for its first step.
pub(crate) struct Experiment {
    /// With every default filled in.
    pub spec: Spec,
    pub oracle: Oracle,
    pub rule: Box<dyn StepRule>,
    pub device: Device,
    pub ranks: Communicator,
    pub f_star: Option<f64>,
    /// What `f_star: auto` found.
    pub solution: Option<Solution>,
    /// Whether `train/loss` is F at the output point, rather than the loss on the batches.
    pub logs_exactly: bool,
    pub when_diverging: &'static str,
    /// What must be the same for a checkpoint to belong to this run.
    pub identity: Json,
    pub overview: Option<String>,
    pub headline: String,
    /// For whatever can predict.
    pub preprocessing: Option<Preprocessing>,
    pub attachments: Vec<Attachment>,
}

impl Experiment {
    /// A sentence to add to the explanation of a bad result, if the data has a wild value.
    pub fn outlier_advice(&self) -> Option<String> {
        let place = self.preprocessing.as_ref()?.outlier.as_ref()?;
        Some(format!(". Check the wild value at {place}"))
    }
}

impl<'a> Plan<'a> {
    /// With a `folder`, it is that run that goes on.
    pub fn new(
        document: &'a Document,
        registry: &'a Registry,
        folder: Option<&'a Path>,
        ranks: Communicator,
    ) -> Result<Self> {
        let mut spec = Spec::read(document)?;
        let (choice, builder) = (registry.choose(document)?, TaskBuilder::new(document, folder)?);
        spec.rule = Section(choice.section.clone());
        spec.model = builder.model.as_ref().map(Model::section).transpose()?.map(Section);

        let is_network = spec.model.is_some();
        spec.dtype.get_or_insert(if is_network { Dtype::F32 } else { Dtype::F64 });
        let batch = match &builder.model {
            Some(model) if model.is_pretrained() => BatchSize::Samples(DEFAULT_PRETRAINED_BATCH),
            Some(_) => BatchSize::Samples(DEFAULT_BATCH),
            None => BatchSize::Full,
        };
        let is_full_batch = *spec.batch_size.get_or_insert(batch) == BatchSize::Full;
        if spec.stop == Stop::default() {
            spec.stop.steps = is_full_batch.then_some(DEFAULT_FULL_BATCH_STEPS);
            spec.stop.epochs = (!is_full_batch).then_some(DEFAULT_EPOCHS);
        }
        let message = "a gap needs `f_star`. Add it, as a number or auto";
        let lacks_f_star = spec.stop.gap.is_some() && spec.f_star.is_none();
        document.refuse_if(lacks_f_star, "stop.gap", message)?;
        let message = "auto can't solve a network. Give a number, such as 0";
        document.refuse_if(is_network && spec.f_star == Some(FStar::Auto), "f_star", message)?;
        let message =
            "this problem is not a mean over samples, so it has no mini-batches. Set it to full";
        document.refuse_if(!is_full_batch && !spec.has_mini_batches(), "batch_size", message)?;
        Ok(Self { spec, document, choice, builder, ranks, remarks: None, is_trial: false })
    }

    /// Adds lines to what the run says of its data.
    pub(super) fn with_remarks(self, remarks: Option<String>) -> Self {
        Self { remarks, ..self }
    }

    /// With a `solution`, `f_star: auto` takes that instead of solving.
    pub fn load(mut self, loader: &mut Loader, solution: Option<Solution>) -> Result<Experiment> {
        let placement = self.device()?;
        self.set_threads();
        if placement.0.is_cuda() {
            // cuDNN tries its algorithms anew for each size of batch.
            Cuda::cudnn_set_benchmark(self.choice.rule.batches != Batches::Own);
        }
        let experiment = self.load_on(placement, loader, solution)?;
        let Experiment { spec, device, .. } = &experiment;
        if spec.is_mixed() && Bf16Support::of(*device) == Bf16Support::None {
            console::alert(format!(
                "warning: this {} has no bfloat16 products, so `precision: bf16` is slower than f32 \
                 here, and serves only to show the effect of its rounding",
                if device.is_cuda() { "GPU" } else { "processor" }
            ));
        }
        Ok(experiment)
    }

    /// Makes every check that [`Self::load`] does, without solving for `f_star` or occupying a GPU.
    pub fn validate(mut self, loader: &mut Loader) -> Result<Validated> {
        self.is_trial = true;
        let awaits_gpu = self.device()?.0.is_cuda() && self.spec.micro_batch.is_none();
        let Experiment { mut spec, mut identity, overview, attachments, .. } =
            self.load_on((Device::Cpu, None), loader, Some(Solution::default()))?;
        // Its default depends on the GPU that the run gets.
        spec.micro_batch.take_if(|_| awaits_gpu);
        Ok(Validated { spec, data_hash: Some(identity["data"].take()), overview, attachments })
    }

    /// The objective with no rule, the hash of its data, and what its outputs mean.
    pub fn load_objective(
        &mut self,
        loader: &mut Loader,
    ) -> Result<(Oracle, Json, Option<Preprocessing>)> {
        let (device, _) = self.device()?;
        self.set_threads();
        let task = self.builder.load(&mut self.spec, device, loader, &self.ranks)?;
        Ok((self.oracle(task.parallel)?, task.data_hash, task.preprocessing))
    }

    pub fn logs_exactly(&self, oracle: &Oracle) -> bool {
        self.spec.model.is_none() || oracle.is_deterministic()
    }

    fn load_on(
        mut self,
        (device, why_no_gpu): (Device, Option<String>),
        loader: &mut Loader,
        solution: Option<Solution>,
    ) -> Result<Experiment> {
        let LoadedTask { mut parallel, preprocessing, data_hash, overview } =
            self.builder.load(&mut self.spec, device, loader, &self.ranks)?;
        let (start, loaded) = self.builder.start(&self.spec, &mut *parallel.task, self.is_trial)?;
        self.check_ranks_agree(&data_hash, device)?;
        let mut oracle = self.oracle(parallel)?;
        let (is_deterministic, has_penalty) =
            (oracle.is_deterministic(), oracle.theory().penalty().is_some());
        let fault = |error| self.document.error_at("rule", format!("{error:#}"));
        let precision = self.spec.precision.unwrap_or_default();
        self.choice.check_handles(is_deterministic, has_penalty).map_err(fault)?;
        let logs_exactly = self.logs_exactly(&oracle);
        self.check_stop(logs_exactly)?;
        let lacks_scores = self.spec.log.train_accuracy && !oracle.task().has(Split::Train);
        let message = "this problem has no labelled samples to score. Remove it";
        self.document.refuse_if(lacks_scores, "log.train_accuracy", message)?;
        let default_every = self.default_log_every(oracle.samples(), logs_exactly);
        self.spec.log.every.get_or_insert(default_every);
        let (f_star, solution) = match self.spec.f_star {
            Some(FStar::Auto) => {
                let solution = solution.map_or_else(|| self.solve(&mut oracle), Ok)?;
                (Some(solution.value), Some(solution))
            }
            Some(FStar::Known(value)) => (Some(value), None),
            None => (None, None),
        };

        let ranks = Some(self.ranks.shard().count).filter(|&count| count > 1);
        let headline = format!(
            "{}: {} on {} parameters and {} samples; device {}{}, {}{} threads",
            self.spec.name,
            self.choice.rule.name,
            start.numel(),
            oracle.samples(),
            DeviceChoice::Fixed(device),
            why_no_gpu.map(|reason| format!(" ({reason})")).unwrap_or_default(),
            ranks.map(|count| format!("{count} ranks of ")).unwrap_or_default(),
            tch::get_num_threads(),
        );
        let parameters = task::parameters(oracle.task(), &start);
        let groups = Group::resolve(&self.spec.param_groups, &parameters, self.spec.weight_decay);
        let setting = Setting {
            frozen: task::frozen_matrices(oracle.task(), &start),
            loaded,
            groups: groups
                .map_err(|error| self.document.error_at("param_groups", format!("{error:#}")))?,
            is_network: self.spec.model.is_some(),
            is_deterministic,
            has_penalty,
            is_convex: oracle.theory().is_convex(),
            linear_shape: oracle.theory().linear_shape(&self.ranks)?,
            total_steps: self.total_steps(oracle.samples()),
            weight_decay: self.spec.weight_decay,
            seed: self.spec.seed,
            f_star,
            precision,
            smoothness: &|| oracle.smoothness(),
            ..Setting::new(start, parameters)
        };
        let (rule, section) = self.choice.build(&setting).map_err(fault)?;
        self.spec.rule = Section(section);
        // It depends on the method, which `auto` has only now chosen.
        oracle.set_weight_decay(self.decay_in_the_loss());
        Ok(Experiment {
            identity: self.identity(&data_hash)?,
            when_diverging: self.choice.rule.when_diverging,
            spec: self.spec,
            oracle,
            rule,
            device,
            f_star,
            solution,
            logs_exactly,
            overview: overview.into_iter().chain(self.remarks).reduce(|a, b| a + "\n" + &b),
            headline,
            preprocessing,
            ranks: self.ranks,
            attachments: self.builder.attachments,
        })
    }

    fn set_threads(&mut self) {
        let most = self.ranks.placement().map(|placement| placement.threads);
        // The stored number may be from a run on fewer ranks.
        let wanted = self.spec.threads.into_iter().chain(most).min();
        self.spec.threads = Some(threads::set_count(wanted.unwrap_or_else(threads::default_count)));
    }

    fn device(&self) -> Result<(Device, Option<String>)> {
        const WHY: &str = "a `problem:` runs on the CPU";
        let refuse = |message: String| self.document.error_at("device", message);
        if self.spec.model.is_none() && self.spec.device == DeviceChoice::Auto {
            return Ok((Device::Cpu, Some(WHY.into())));
        }
        let (device, why_no_gpu) = self.spec.device.resolve().map_err(|e| refuse(e.to_string()))?;
        match (device, self.spec.dtype) {
            (Device::Cpu, _) => {}
            _ if self.spec.model.is_none() => bail!(refuse(format!("{WHY}. Use --device auto"))),
            (Device::Mps, Some(Dtype::F64)) => bail!(refuse("mps has no f64. Use f32".into())),
            (Device::Mps, _) if self.spec.is_mixed() => {
                bail!(refuse("`precision: bf16` is for cpu and cuda. Remove it".into()))
            }
            _ => {}
        }
        Ok(match (device, self.ranks.placement()) {
            (Device::Cuda(0), Some(local)) => {
                (Device::Cuda(local.local_rank % Cuda::device_count() as usize), None)
            }
            _ => (device, why_no_gpu),
        })
    }

    fn check_ranks_agree(&self, data_hash: &Json, device: Device) -> Result<()> {
        if self.ranks.is_alone() {
            return Ok(());
        }
        let Spec { stop, log, checkpoint, threads, .. } = &self.spec;
        let files =
            Vec::from_iter(self.builder.attachments.iter().map(|file| xxh3_64(&file.bytes)));
        let schedule = json!([stop, log, checkpoint.snapshot_every]);
        let run = json!([self.identity(data_hash)?, schedule, threads, files, device.is_cuda()]);
        self.ranks.agree(Tag::Setup, xxh3_64(run.to_string().as_bytes()))?;
        if !self.spec.has_mini_batches() {
            console::alert(
                "warning: this problem is no mean over samples, so every rank does all the work. \
                 One is as fast",
            );
        }
        Ok(())
    }

    fn batch_size(&self, samples: usize) -> usize {
        match self.spec.batch_size {
            Some(BatchSize::Samples(size)) => size.min(samples),
            _ => samples,
        }
    }

    fn oracle(&self, parallel: DataParallel) -> Result<Oracle> {
        let Sampling { samples, smallest_batch, .. } = parallel.task.sampling();
        let batch_size = self.batch_size(samples);
        let uses_batch_size = self.choice.rule.batches != Batches::Own;
        if (if uses_batch_size { batch_size } else { samples }) < smallest_batch {
            let message = "this model's BatchNorm needs batches of 2 samples or more. Raise it";
            bail!(self.document.error_at("batch_size", message));
        }
        Ok(Oracle::new(parallel, batch_size, self.decay_in_the_loss(), self.spec.seed))
    }

    fn decay_in_the_loss(&self) -> f64 {
        let Spec { rule, model, param_groups, weight_decay, .. } = &self.spec;
        let is_the_rules =
            self.choice.decays_weights(&rule.0, model.is_some(), !param_groups.is_empty());
        if is_the_rules { 0.0 } else { *weight_decay }
    }

    fn solve(&self, oracle: &mut Oracle) -> Result<Solution> {
        console::note("solving for f_star");
        let solution = Solution::find(oracle, self.spec.kind())
            .map_err(|e| self.document.error_at("f_star", e))?;
        let Solution { value, grad_evals, seconds, converged } = solution;
        console::note(format!("f_star = {value}, from {grad_evals} gradients in {seconds:.2} s"));
        if !converged {
            console::alert(
                "warning: the solve for f_star was still improving when it reached its limit, so \
                 gaps will be too small. Add regularisation, or give f_star as a number",
            );
        }
        Ok(solution)
    }

    fn check_stop(&self, logs_exactly: bool) -> Result<()> {
        let Stop { gap, grad_norm, .. } = self.spec.stop;
        let message = "a network has this only with `batch_size: full` and no augmentation or \
                       dropout. Stop by train_loss, epochs, steps or seconds";
        self.document.refuse_if(gap.is_some() && !logs_exactly, "stop.gap", message)?;
        self.document.refuse_if(grad_norm.is_some() && !logs_exactly, "stop.grad_norm", message)
    }

    fn default_log_every(&self, samples: usize, logs_exactly: bool) -> u64 {
        let steps_an_epoch = samples.div_ceil(self.batch_size(samples)) as u64;
        // An exact row costs a pass over the data, so it comes about ten times an epoch.
        if logs_exactly { steps_an_epoch.div_ceil(10) } else { 10 }
    }

    fn total_steps(&self, samples: usize) -> Option<u64> {
        let batch_size = self.batch_size(samples) as f64;
        let steps_for = |epochs: f64| (epochs * samples as f64 / batch_size).ceil() as u64;
        let Stop { epochs, steps, grad_evals, grad_samples, .. } = self.spec.stop;
        // The rules with a schedule take one gradient a step.
        let batches = grad_samples.map(|samples| samples.div_ceil(batch_size as u64));
        [epochs.map(steps_for), steps, grad_evals, batches].into_iter().flatten().min()
    }

    fn identity(&self, data_hash: &Json) -> Result<Json> {
        let mut spec = super::identity::fixed_keys(&self.spec.to_json()?);
        if let Some(model) = &self.builder.model {
            spec["model"] = model.description()?;
        }
        Ok(json!({ "spec": spec, "data": data_hash }))
    }
}

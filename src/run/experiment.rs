//! From a spec to an objective and a rule, with every check made before the first step.

use std::path::Path;

use anyhow::{Result, anyhow, bail};
use serde_json::{Value as Json, json};
use tch::{Cuda, Device, Tensor};
use xxhash_rust::xxh3::xxh3_64;

use super::attachment::{self, Attachment};
use super::weights::{self, Misfits};
use crate::console;
use crate::cpu::threads;
use crate::data::{DataSpec, Dataset, Loader, Missing, Preprocessing};
use crate::device::DeviceChoice;
use crate::distributed::{Communicator, Tag};
use crate::model::{Model, ModuleOptions, Supervised};
use crate::objective::{DataParallel, Objective, Oracle, Solution};
use crate::problem::ProblemSpec;
use crate::rule::{Batches, Choice, Registry, Setting, StepRule};
use crate::shard::Shard;
use crate::spec::{BatchSize, Dtype, FStar, Kernels, Spec, Stop};
use crate::task::{Sampling, Task};
use crate::yaml::{Document, Section};

const DEFAULT_BATCH: usize = 128;
const DEFAULT_EPOCHS: f64 = 10.0;
const DEFAULT_FULL_BATCH_STEPS: u64 = 1000;

/// A spec that has passed every check that needs no data.
pub(crate) struct Plan<'a> {
    pub spec: Spec,
    document: &'a Document,
    choice: Choice<'a>,
    model: Option<Model>,
    /// The run's own folder, if it has begun.
    pub folder: Option<&'a Path>,
    pub ranks: Communicator,
    attachments: Vec<Attachment>,
}

/// A spec that has passed its checks, with its defaults filled in.
pub(crate) struct Vetted {
    pub spec: Spec,
    /// As a checkpoint records it. `None` if the data was not at hand.
    pub data_hash: Option<Json>,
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
    pub headline: String,
    /// For whatever can predict.
    pub preprocessing: Option<Preprocessing>,
    pub attachments: Vec<Attachment>,
}

impl<'a> Plan<'a> {
    pub fn new(document: &'a Document, registry: &'a Registry) -> Result<Self> {
        let mut spec = Spec::read(document)?;
        let choice = registry.choose(document)?;
        let model = document.root.get("model").map(Model::find).transpose()?;
        spec.rule = Section(choice.section.clone());
        spec.model = model.as_ref().map(Model::section).transpose()?.map(Section);

        let is_network = model.is_some();
        spec.dtype.get_or_insert(if is_network { Dtype::F32 } else { Dtype::F64 });
        let batch = if is_network { BatchSize::Samples(DEFAULT_BATCH) } else { BatchSize::Full };
        let is_full_batch = *spec.batch_size.get_or_insert(batch) == BatchSize::Full;
        if spec.stop == Stop::default() {
            spec.stop.steps = is_full_batch.then_some(DEFAULT_FULL_BATCH_STEPS);
            spec.stop.epochs = (!is_full_batch).then_some(DEFAULT_EPOCHS);
        }
        if spec.stop.gap.is_some() && spec.f_star.is_none() {
            bail!(
                document.error_at("stop.gap", "a gap needs `f_star`. Add it, as a number or auto")
            );
        }
        if is_network && spec.f_star == Some(FStar::Auto) {
            bail!(
                document.error_at("f_star", "auto can't solve a network. Give a number, such as 0")
            );
        }
        if !is_full_batch && spec.problem.as_ref().is_some_and(|problem| !problem.is_finite_sum()) {
            let message = "this problem is not a mean over samples, so it has no mini-batches. Set it to full";
            bail!(document.error_at("batch_size", message));
        }
        Ok(Self {
            spec,
            document,
            choice,
            model,
            folder: None,
            ranks: Communicator::default(),
            attachments: Vec::new(),
        })
    }

    /// With a `solution`, `f_star: auto` takes that instead of solving.
    pub fn load(mut self, loader: &mut Loader, solution: Option<Solution>) -> Result<Experiment> {
        let placement = self.device()?;
        if let Some(local) = self.ranks.placement() {
            // The stored number may be from a run on fewer ranks.
            self.spec.threads =
                Some(self.spec.threads.map_or(local.threads, |asked| asked.min(local.threads)));
        }
        let wanted = self.spec.threads.unwrap_or_else(threads::default_count);
        self.spec.threads = Some(threads::set_count(wanted));
        self.load_on(placement, loader, solution)
    }

    /// Makes every check that [`Self::load`] does, without solving for `f_star` or occupying a GPU.
    pub fn vet(self, loader: &mut Loader) -> Result<Vetted> {
        self.device()?;
        let Experiment { spec, mut identity, attachments, .. } =
            self.load_on((Device::Cpu, None), loader, Some(Solution::default()))?;
        Ok(Vetted { spec, data_hash: Some(identity["data"].take()), attachments })
    }

    fn load_on(
        mut self,
        (device, why_no_gpu): (Device, Option<String>),
        loader: &mut Loader,
        solution: Option<Solution>,
    ) -> Result<Experiment> {
        let is_finite_sum = self.spec.problem.as_ref().map(ProblemSpec::is_finite_sum);
        let rows = if is_finite_sum == Some(true) { self.ranks.shard() } else { Shard::WHOLE };
        let data = self
            .spec
            .data
            .as_ref()
            .map(|data| load_data(loader, data, rows, &self.ranks))
            .transpose()?;
        let fingerprint = data.as_ref().map(Dataset::fingerprint);
        let (mut task, preprocessing) = self.task(data, rows, device)?;
        let start = self.start(&mut *task)?;
        let task = self.share_out(task, fingerprint, device)?;
        let mut oracle = self.oracle(task)?;
        let handles = self
            .choice
            .check_handles(oracle.is_deterministic(), oracle.theory().penalty().is_some());
        handles.map_err(|error| self.document.error_at("rule", error))?;
        let logs_exactly = self.model.is_none() || oracle.is_deterministic();
        self.check_stop(logs_exactly)?;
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

        let headline = format!(
            "{}: {} on {} parameters and {} samples; device {}{}, {}{} threads",
            self.spec.name,
            self.choice.rule.name,
            start.numel(),
            oracle.samples(),
            DeviceChoice::Fixed(device),
            why_no_gpu.map(|reason| format!(" ({reason})")).unwrap_or_default(),
            self.ranks
                .placement()
                .map(|_| format!("{} ranks of ", self.ranks.shard().count))
                .unwrap_or_default(),
            tch::get_num_threads(),
        );
        let setting = Setting {
            start,
            is_deterministic: oracle.is_deterministic(),
            has_penalty: oracle.theory().penalty().is_some(),
            total_steps: self.total_steps(oracle.samples()),
            weight_decay: self.spec.weight_decay,
            seed: self.spec.seed,
            f_star,
            smoothness: &|| oracle.smoothness(),
        };
        let built = self.choice.build(&setting);
        let (rule, section) = built.map_err(|error| self.document.error_at("rule", error))?;
        self.spec.rule = Section(section);
        Ok(Experiment {
            identity: self.identity(fingerprint)?,
            when_diverging: self.choice.rule.when_diverging,
            spec: self.spec,
            oracle,
            rule,
            device,
            f_star,
            solution,
            logs_exactly,
            headline,
            preprocessing,
            ranks: self.ranks,
            attachments: self.attachments,
        })
    }

    fn device(&self) -> Result<(Device, Option<String>)> {
        const WHY: &str = "a `problem:` runs on the CPU";
        let refuse = |message: String| self.document.error_at("device", message);
        if self.model.is_none() && self.spec.device == DeviceChoice::Auto {
            return Ok((Device::Cpu, Some(WHY.into())));
        }
        let (device, why_no_gpu) = self.spec.device.resolve().map_err(|e| refuse(e.to_string()))?;
        match (device, self.spec.dtype) {
            (Device::Cpu, _) => {}
            _ if self.model.is_none() => bail!(refuse(format!("{WHY}. Use --device auto"))),
            (Device::Mps, Some(Dtype::F64)) => bail!(refuse("mps has no f64. Use f32".into())),
            _ => {}
        }
        Ok(match (device, self.ranks.placement()) {
            (Device::Cuda(0), Some(local)) => {
                (Device::Cuda(local.local_rank % Cuda::device_count() as usize), None)
            }
            _ => (device, why_no_gpu),
        })
    }

    /// Under MPI, checks that the ranks are about the same run, and has them share the work.
    fn share_out(
        &self,
        task: Box<dyn Task>,
        fingerprint: Option<u64>,
        device: Device,
    ) -> Result<DataParallel> {
        if self.ranks.is_alone() {
            return Ok(DataParallel { task, ranks: Communicator::default() });
        }
        let Spec { stop, log, threads, .. } = &self.spec;
        let files = Vec::from_iter(self.attachments.iter().map(|file| xxh3_64(&file.bytes)));
        let run = json!([self.identity(fingerprint)?, stop, log, threads, files, device.is_cuda()]);
        self.ranks.agree(Tag::Setup, xxh3_64(run.to_string().as_bytes()))?;
        if self.spec.problem.as_ref().is_some_and(|problem| !problem.is_finite_sum()) {
            console::alert(
                "warning: this problem is no mean over samples, so every rank does all the work. \
                 One is as fast",
            );
            return Ok(DataParallel { task, ranks: Communicator::default() });
        }
        Ok(DataParallel { task, ranks: self.ranks.clone() })
    }

    fn task(
        &mut self,
        mut dataset: Option<Dataset>,
        shard: Shard,
        device: Device,
    ) -> Result<(Box<dyn Task>, Option<Preprocessing>)> {
        let (Spec { seed, micro_batch, .. }, document) = (&self.spec, self.document);
        let (seed, kind) = (*seed, self.spec.kind());
        if let Some(problem) = &self.spec.problem {
            let fault = |error| document.error_at("problem", error);
            let target = dataset
                .as_mut()
                .map(|dataset| problem.target(dataset))
                .transpose()
                .map_err(fault)?;
            let (data, input) = dataset.map(|dataset| (dataset.data, dataset.input)).unzip();
            let preprocessing =
                target.flatten().zip(input).map(|(target, input)| Preprocessing { target, input });
            return Ok((problem.build(data, shard, seed).map_err(fault)?, preprocessing));
        }
        let (Some(model), Some(mut dataset)) = (&self.model, dataset) else {
            bail!(
                document.error_at("data", "is missing. A model needs some, as in `data: digits`")
            );
        };
        let preprocessing =
            Preprocessing { target: dataset.encode_labels()?, input: dataset.input };
        let script =
            model.torchscript().map(|path| Attachment::read(attachment::SCRIPT, path, self.folder));
        let script =
            script.transpose().map_err(|error| document.error_at("model.torchscript", error))?;
        let options = ModuleOptions {
            seed,
            kind,
            device,
            allows_kernels: self.spec.kernels == Kernels::Auto,
            script: script.as_ref().map(|script| &script.bytes[..]),
        };
        let task = Supervised::new(model, dataset.data, &preprocessing, *micro_batch, options)?;
        self.spec.micro_batch = Some(task.micro_batch);
        self.attachments.extend(script);
        Ok((Box::new(task), Some(preprocessing)))
    }

    fn start(&mut self, task: &mut dyn Task) -> Result<Tensor> {
        const STRICT: Misfits = Misfits::Refuse("To load the rest, set init.strict to false");
        let Some(init) = &self.spec.init else { return Ok(task.start().to_kind(self.spec.kind())) };
        let fault = |error| self.document.error_at("init", error);
        let file = Attachment::read(attachment::INIT, &init.path, self.folder).map_err(fault)?;
        let misfits = if init.strict { STRICT } else { Misfits::Note };
        let start = weights::load(task, self.spec.kind(), &init.path, &file.bytes, misfits)
            .map_err(fault)?;
        self.attachments.push(file);
        Ok(start)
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
        let decay = if self.choice.rule.decays_weights { 0.0 } else { self.spec.weight_decay };
        Ok(Oracle::new(parallel, batch_size, decay, self.spec.seed))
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
        for (key, limit) in [("stop.gap", gap), ("stop.grad_norm", grad_norm)] {
            if limit.is_some() && !logs_exactly {
                let message = "a network has this only with `batch_size: full` and no \
                               augmentation or dropout. Stop by epochs, steps or seconds";
                bail!(self.document.error_at(key, message));
            }
        }
        Ok(())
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

    fn identity(&self, fingerprint: Option<u64>) -> Result<Json> {
        let mut spec = super::identity::fixed_keys(&serde_json::to_value(&self.spec)?);
        if let Some(model) = &self.model {
            spec["model"] = model.description()?;
        }
        Ok(json!({ "spec": spec, "data": fingerprint.map(|hash| format!("{hash:016x}")) }))
    }
}

/// Rank 0 alone downloads. A rank that misses the set searches again once that is done.
fn load_data(
    loader: &mut Loader,
    spec: &DataSpec,
    shard: Shard,
    ranks: &Communicator,
) -> Result<Dataset> {
    let loaded = match loader.load(spec, shard) {
        Err(error) if error.is::<Missing>() && !ranks.is_lead() => None,
        loaded => Some(loaded?),
    };
    ranks.agree(Tag::Download, 0)?;
    loaded.map_or_else(|| loader.load(spec, shard), Ok).map_err(|error| match error.downcast() {
        Ok(Missing { name, .. }) => {
            anyhow!("only rank 0 finds {name}. Set AUTOSTEP_DATA to a folder that all ranks share")
        }
        Err(error) => error,
    })
}

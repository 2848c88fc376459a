//! A network's loss on labelled samples, as a [`Task`].

mod pretrained;

use std::rc::Rc;
use std::time::Instant;

use anyhow::{Result, ensure};
use tch::{Kind, Tensor};

use super::batcher::Batcher;
use super::ensemble::Ensemble;
use super::folds::Folds;
use super::image_batches::View;
use super::module::{Module, Sum};
use super::{Model, ModuleOptions, linear_start, lookup};
use crate::data::{Data, Preprocessing, Split, Splits, Target, Text};
use crate::distributed::Shard;
use crate::io::console;
use crate::io::long_work::{self, LongWork};
use crate::math::random::{Purpose, Random};
use crate::math::vector::to_host;
use crate::nn::graph::Network;
use crate::nn::images::Augmentation;
use crate::nn::{MicroBatch, loss};
use crate::objective::Batch;
use crate::task::{self, Answers, EvalOptions, Evaluation, Metrics, Sampling, Task, Weights};

/// The samples that BatchNorm's statistics are measured afresh on at a time.
const REFRESH_BATCH: usize = 128;

pub(crate) struct Supervised {
    module: Box<dyn Module>,
    batchers: Splits<Batcher>,
    /// An ensemble's, whose validation samples are among the training batcher's.
    folds: Option<Folds>,
    /// That of training.
    view: View,
    /// Whether an image's outputs are the mean of its own and its mirror image's.
    pub test_flips: bool,
    /// Whether the run may turn augmentation on.
    pub may_augment: bool,
    /// For regression, the unit of the standardised targets.
    target_deviation: Option<f64>,
    /// The most samples that pass through the network at once.
    pub micro_batch: usize,
    /// And when they are only scored.
    most_scored: usize,
    latest: Option<Rc<MicroBatch>>,
    has_noted_micro_batches: bool,
    is_twice_differentiable: bool,
}

impl Supervised {
    pub fn new(
        model: &Model,
        mut data: Data,
        preprocessing: &mut Preprocessing,
        micro_batch: Option<usize>,
        options: ModuleOptions,
    ) -> Result<Self> {
        let mut module = model.module(&mut data, preprocessing, options)?;
        let mut folds = None;
        if options.members > 1 {
            let mut members = vec![module];
            for index in 1..options.members as u64 {
                let seed = Random::new(options.seed, Purpose::Start).fork(!index).bits();
                let options = ModuleOptions { seed, ..options };
                members.push(console::unheard(|| model.module(&mut data, preprocessing, options))?);
            }
            let folds = *folds.insert(Folds::pool(&mut data, options.members)?);
            module = Box::new(Ensemble { members, folds });
        }
        let micro_batch =
            micro_batch.unwrap_or_else(|| module.info().default_micro_batch(options.device));
        ensure!(
            micro_batch >= 3 || !module.info().needs_two_samples,
            "micro_batch: {micro_batch} can leave BatchNorm a single sample. Make it 3 or more"
        );
        let (info, outputs) = (module.info(), preprocessing.target.outputs());
        Ok(Self {
            module,
            most_scored: info.most_scored(options.device, outputs),
            folds,
            may_augment: false,
            view: match data {
                Data::Images { augment: true, .. } | Data::Text { augment: true, .. } => {
                    View::Augmented
                }
                _ => View::Plain,
            },
            test_flips: false,
            batchers: Batcher::of_splits(
                data,
                preprocessing,
                options.placement(),
                info.starts_linear,
            )?,
            target_deviation: match preprocessing.target {
                Target::Regression { deviation, .. } => Some(deviation),
                _ => None,
            },
            micro_batch,
            latest: None,
            has_noted_micro_batches: false,
            is_twice_differentiable: true,
        })
    }

    /// Says how images are augmented, if they are.
    pub fn augment_by(&mut self, augmentation: Augmentation) {
        if let Batcher::Images { images, .. } = &mut self.batchers.train {
            images.augmentation = augmentation;
        }
    }

    /// Its one network, or an ensemble's. `None` unless they are built from layers.
    pub fn networks(&self, x: &Tensor) -> Option<Vec<Network>> {
        self.module.networks(x)
    }

    /// Calls `each` with the network's outputs for some training samples after others.
    pub fn outputs(
        &mut self,
        x: &Tensor,
        each: &mut dyn FnMut(&[f64]) -> Result<()>,
    ) -> Result<()> {
        let batch = self.batchers.train.whole();
        self.infer(x, (Split::Train, &batch), "predicting", |outputs, _| each(&to_host(&outputs)))
    }

    /// Calls `each` with some samples' outputs and targets after others. A signal may end it.
    fn infer(
        &mut self,
        x: &Tensor,
        (split, batch): (Split, &Batch),
        what: &'static str,
        mut each: impl FnMut(Tensor, &Tensor) -> Result<()>,
    ) -> Result<()> {
        let batcher = self.batchers.get(split).unwrap_or(&self.batchers.train);
        let most = if batcher.is_narrowed() { lookup::MOST_SCORED } else { usize::MAX };
        let (size, mut work) =
            (most.min(self.most_scored).min(self.micro_batch), LongWork::new(what, batch.size()));
        for chunk in batch.chunks(size) {
            work.begin(chunk.size())?;
            let mut seen_as = |view| {
                let (micro_batches, mut parts) =
                    (batcher.micro_batches(&chunk, size, view), Vec::new());
                let mut keep =
                    |outputs, targets: &Tensor| parts.push((outputs, targets.shallow_clone()));
                match split {
                    Split::Validation => self.module.validate(x, micro_batches, &mut keep)?,
                    _ => self.module.infer(x, micro_batches, &mut keep)?,
                }
                anyhow::Ok(parts)
            };
            let mut parts = seen_as(View::Plain)?;
            if self.test_flips {
                for ((outputs, _), (flipped, _)) in parts.iter_mut().zip(seen_as(View::Flipped)?) {
                    *outputs = (&*outputs + flipped) / 2.0;
                }
            }
            parts.into_iter().try_for_each(|(outputs, targets)| each(outputs, &targets))?;
        }
        Ok(())
    }

    /// They are so many of their batcher's first.
    fn samples_of(&self, split: Split) -> Option<usize> {
        match (split, self.folds) {
            (Split::Train, Some(folds)) => Some(folds.training_samples()),
            (Split::Validation, Some(folds)) => {
                Some(folds.validation_samples()).filter(|&count| count > 0)
            }
            _ => self.batchers.get(split).map(Batcher::samples),
        }
    }

    /// The logits of the byte after `text`, of which a model of text sees the last `context` bytes.
    pub fn next_byte_logits(
        &mut self,
        x: &Tensor,
        text: &[u8],
        context: usize,
    ) -> Result<Vec<f64>> {
        let mut bytes = text[text.len().saturating_sub(context)..].to_vec();
        let (last, mut logits) = (bytes.len() as i64 - 1, Vec::new());
        // A network may take only whole samples, and what comes later doesn't change an output.
        bytes.resize(context + 1, b' ');
        let batcher = Batcher::Text(Text { bytes, context }, x.device());
        self.module.infer(
            x,
            batcher.micro_batches(&batcher.whole(), 1, View::Plain),
            &mut |all, _| {
                logits = to_host(&all.select(1, last));
            },
        )?;
        Ok(logits)
    }

    fn note_micro_batches(&mut self, batch: &Batch) {
        let is_new = batch.size() > self.micro_batch
            && !std::mem::replace(&mut self.has_noted_micro_batches, true);
        if is_new && !self.module.statistics().is_empty() {
            console::note(format!(
                "note: a batch of {} is taken in micro-batches of at most {}, and BatchNorm \
                 normalises each by itself. micro_batch sets the size",
                batch.size(),
                self.micro_batch
            ));
        }
    }
}

impl Task for Supervised {
    fn start(&self) -> Tensor {
        self.module.start()
    }

    fn linear_start(&mut self, x: &Tensor) -> Result<()> {
        if self.module.info().is_pretrained {
            return self.fit_head(x);
        }
        let parameters = self.module.parameters();
        let (plain, features, targets) = self.batchers.train.plain_rows()?;
        let outputs = parameters[parameters.len() - 1].shape()[0];
        let training = self.batchers.train.whole().within(0..self.sampling().samples);
        let members = self.folds.map_or(1, |folds| folds.members);
        for (member, own) in parameters.chunks(parameters.len() / members).enumerate() {
            let batch =
                self.folds.map_or(training.clone(), |folds| folds.training(member, &training));
            let rows = Tensor::from_slice(&Vec::from_iter(batch.rows().map(|row| row as i64)));
            let [features, targets] = [&features, &targets].map(|all| all.index_select(0, &rows));
            let fitted = linear_start::fit(&features, &targets, outputs, linear_start::PENALTY);
            linear_start::embed(x, own, &plain, &fitted)?;
        }
        Ok(())
    }

    fn evaluate(&mut self, batch: &Batch, x: &Tensor, options: EvalOptions) -> Result<Evaluation> {
        self.note_micro_batches(batch);
        let micro_batches = self
            .batchers
            .train
            .micro_batches(batch, self.micro_batch, self.view)
            .remembering(&mut self.latest);
        self.module.evaluate(&x.detach().contiguous(), micro_batches, options)
    }

    fn hvp(&mut self, batch: &Batch, x: &Tensor, vector: &Tensor) -> Result<Tensor> {
        if self.is_twice_differentiable {
            let micro_batches = self
                .batchers
                .train
                .micro_batches(batch, self.micro_batch, self.view)
                .remembering(&mut self.latest);
            let x = &x.detach().contiguous();
            if let Some(product) = self.module.hvp(x, vector, micro_batches)? {
                return Ok(product);
            }
            self.is_twice_differentiable = false;
            console::note(
                "note: libtorch has no second derivative for this network, so each Hessian-vector \
                 product is a difference of two gradients. `dtype: f64` makes that more exact",
            );
        }
        task::hvp_by_difference(self, batch, x, vector)
    }

    fn sampling(&self) -> Sampling {
        let info = self.module.info();
        Sampling {
            samples: self.samples_of(Split::Train).unwrap_or(0),
            is_noisy: self.view == View::Augmented || self.may_augment || info.has_dropout,
            smallest_batch: 1 + usize::from(info.needs_two_samples),
        }
    }

    fn refresh_statistics(&mut self, batch: &Batch, x: &Tensor) -> Result<()> {
        let size = self.micro_batch.min(REFRESH_BATCH);
        let (micro_batches, started) =
            (self.batchers.train.micro_batches(batch, size, self.view), Instant::now());
        self.module
            .refresh_statistics(&x.detach().contiguous(), micro_batches.until_a_signal(started))?;
        Ok(long_work::check(started)?)
    }

    fn start_augmenting(&mut self) {
        self.view = View::Augmented;
    }

    fn has(&self, split: Split) -> bool {
        self.samples_of(split).is_some()
    }

    fn metrics(
        &mut self,
        x: &Tensor,
        (split, shard): (Split, Shard),
        mut answers: Option<&mut Answers>,
    ) -> Result<Metrics> {
        let samples = self.samples_of(split).unwrap_or(0);
        let batcher = self.batchers.get(split).unwrap_or(&self.batchers.train);
        let batch = &shard.part_of(&batcher.whole().within(0..samples), 1);
        let is_of_bytes = matches!(batcher, Batcher::Text(..));
        let (mut loss, mut correct, mut positions) = (Sum::default(), Sum::default(), 1);
        let add = |outputs: Tensor, targets: &Tensor| {
            loss.add(loss::summed(&outputs, targets, 0.0));
            if loss::are_classes(targets) {
                correct.add(outputs.argmax(-1, false).eq_tensor(targets).sum(Kind::Int64));
                positions = loss::positions(targets);
            }
            answers.iter_mut().for_each(|answers| add_answers(answers, &outputs, targets));
            Ok(())
        };
        // A file that `eval` is given stands in for the training split.
        let what = ["scoring", "scoring the validation samples", "scoring the test samples"];
        self.infer(&x.detach().contiguous(), (split, batch), what[split as usize], add)?;
        let [loss, correct] = [loss.total(), correct.total()].map(|sum| sum.item());
        Ok(Metrics {
            samples: batch.size() as f64,
            loss,
            correct: self.target_deviation.is_none().then(|| correct / positions as f64),
            squared_error: self.target_deviation.map(|unit| loss * unit * unit),
            is_of_bytes,
        })
    }

    fn weights(&mut self) -> Option<&mut dyn Weights> {
        Some(&mut *self.module)
    }
}

/// On a device, only a few numbers for each sample are read.
fn add_answers(answers: &mut Answers, outputs: &Tensor, targets: &Tensor) {
    let outputs = outputs.flatten(0, -2);
    let predictions =
        if loss::are_classes(targets) { outputs.argmax(-1, false) } else { outputs.view([-1]) };
    answers.truths.extend(to_host(targets));
    answers.predictions.extend(to_host(&predictions));
    if outputs.size()[1] == 2 {
        answers.margins.extend(to_host(&outputs).chunks(2).map(|logits| logits[1] - logits[0]));
    }
}

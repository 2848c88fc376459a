//! A network's cross-entropy on labelled samples, as a [`Task`].

use anyhow::{Result, ensure};
use tch::{Device, Kind, Reduction, Tensor};

use super::Model;
use super::factored::{Factored, Seam};
use super::feed::{Examples, Feed, Layout};
use super::kernels::{self, Tape};
use super::network::{Mode, Network, Op, Pass, Statistics};
use crate::console;
use crate::data::{Data, Splits};
use crate::objective::{Batch, Look, Score, Split, Task};
use crate::random::{Purpose, Random};
use crate::state::State;

/// PyTorch's default for BatchNorm's running statistics.
const MOMENTUM: f64 = 0.1;
/// The samples that those statistics are measured afresh on, and how many at a time.
const REFRESH_SAMPLES: usize = 4096;
const REFRESH_BATCH: usize = 128;
/// The activations that a piece may hold by default: 1 GiB of float32.
const ACTIVATION_BUDGET: usize = 1 << 28;

pub(crate) struct ClassifierOptions {
    pub micro_batch: Option<usize>,
    pub seed: u64,
    pub kind: Kind,
    pub device: Device,
    /// Whether our own kernels may stand in for libtorch's.
    pub allows_kernels: bool,
}

pub(crate) struct Classifier {
    network: Network,
    statistics: Vec<Statistics>,
    statistics_updates: u64,
    feeds: Splits<Box<dyn Feed>>,
    augment: bool,
    options: ClassifierOptions,
    /// The most samples that pass through the network at once.
    pub micro_batch: usize,
    uses_kernels: bool,
    factored: Option<Factored>,
    has_noted_pieces: bool,
}

impl Classifier {
    pub fn new(model: &Model, data: Data, options: ClassifierOptions) -> Result<Self> {
        let placement = (options.kind, options.device);
        let Examples { feeds, shape, classes, augment } = Examples::new(data, placement)?;
        let network = model.build(&shape, classes)?;
        // Never under the papers' batch of 128, which BatchNorm must see whole.
        let fitting = 1 << (ACTIVATION_BUDGET / network.activations).clamp(128, 4096).ilog2();
        let micro_batch = options.micro_batch.unwrap_or(fitting);
        ensure!(
            micro_batch >= 3 || !network.needs_two_samples,
            "micro_batch: pieces of {micro_batch} can leave BatchNorm a single sample. Make it 3 \
             or more"
        );
        Ok(Self {
            statistics: network.initial_statistics(placement),
            statistics_updates: 0,
            feeds,
            augment,
            uses_kernels: options.allows_kernels
                && placement == (Kind::Float, Device::Cpu)
                && crate::cpu::suits_kernels(),
            network,
            options,
            micro_batch,
            factored: None,
            has_noted_pieces: false,
        })
    }

    fn layout(&self) -> Layout {
        let is_channels_last = !matches!(self.network.ops[0], Op::Flatten | Op::Linear { .. });
        if self.uses_kernels { Layout::Kernels { is_channels_last } } else { Layout::Libtorch }
    }

    fn outputs(&self, weights: &[Tensor], inputs: &Tensor, mode: Mode) -> Tensor {
        let pass = Pass { weights, statistics: &self.statistics, mode };
        if self.uses_kernels {
            return Tape::new(&pass, None).run(&self.network.ops, inputs, false).0;
        }
        pass.run(&self.network.ops, inputs)
    }

    fn summed_loss(&self, logits: &Tensor, labels: &Tensor) -> Tensor {
        if self.uses_kernels {
            return Tensor::from(kernels::cross_entropy(logits, labels, 0.0).0);
        }
        logits.cross_entropy_loss::<Tensor>(labels, None, Reduction::Sum, -100, 0.0)
    }

    /// A piece's summed loss, and its part of the gradient of the mean over `samples` samples.
    fn by_autograd(
        &self,
        x: &Tensor,
        (inputs, labels): (Tensor, Tensor),
        samples: usize,
        mode: Mode,
    ) -> (Tensor, Tensor) {
        let track = |view: &Tensor| view.detach().set_requires_grad(true);
        let weights = Vec::from_iter(self.network.views(x).iter().map(track));
        let loss = self.summed_loss(&self.outputs(&weights, &inputs, mode), &labels);
        let parts = Tensor::run_backward(&[&loss / samples as f64], &weights, false, false);
        let flat = Vec::from_iter(parts.iter().map(|part| part.reshape([-1])));
        (loss.detach(), Tensor::cat(&flat, 0))
    }

    /// As [`Self::by_autograd`]. A `batch` in one piece may leave its factors behind.
    fn by_kernels(
        &mut self,
        x: &Tensor,
        (inputs, labels): (Tensor, Tensor),
        batch: &Batch,
        mode: Mode,
    ) -> (Tensor, Tensor) {
        let (network, gradient) = (&self.network, x.empty_like());
        let (weights, parts) = (network.views(x), network.views(&gradient));
        let pass = Pass { weights: &weights, statistics: &self.statistics, mode };
        let tape = Tape::new(&pass, Some(&parts));
        let seam = Seam::find(network, batch.size()).filter(|_| batch.size() <= self.micro_batch);
        let (first, later) = network.ops.split_at(seam.map_or(0, |seam| seam.ops));
        let (outputs, first_way) = tape.run(first, &inputs, false);
        let (logits, later_way) = tape.run(later, &outputs, seam.is_some());
        let (loss, slope) = kernels::cross_entropy(&logits, &labels, 1.0 / batch.size() as f64);
        if let Some((seam, slope)) = seam.zip(later_way.go_back(slope)) {
            first_way.go_back(slope.shallow_clone());
            self.factored = Some(Factored {
                seam,
                batch: batch.clone(),
                x: x.shallow_clone(),
                gradient: gradient.shallow_clone(),
                inputs,
                labels,
                outputs,
                slope: slope.contiguous(),
                products: Default::default(),
            });
        }
        (Tensor::from(loss), gradient)
    }

    fn note_pieces(&mut self, batch: &Batch) {
        let changes_the_loss = batch.size() > self.micro_batch && !self.statistics.is_empty();
        if changes_the_loss && !std::mem::replace(&mut self.has_noted_pieces, true) {
            console::note(format!(
                "note: a batch of {} is taken in pieces of at most {}, and BatchNorm normalises \
                 each piece by itself. micro_batch sets the size",
                batch.size(),
                self.micro_batch
            ));
        }
    }
}

fn accumulate(total: &mut Option<Tensor>, part: Tensor) {
    match total {
        Some(total) => *total += part,
        None => *total = Some(part),
    }
}

fn read_back(total: Option<Tensor>) -> f64 {
    total.map_or(0.0, |total| total.double_value(&[]))
}

impl Task for Classifier {
    fn samples(&self) -> usize {
        self.feeds.train.samples()
    }

    fn start(&self) -> Tensor {
        let ClassifierOptions { seed, kind, device, .. } = self.options;
        self.network.initial_point(Random::new(seed, Purpose::Start), (kind, device))
    }

    fn evaluate(&mut self, batch: &Batch, x: &Tensor, look: Look) -> Result<(f64, Option<Tensor>)> {
        self.note_pieces(batch);
        self.factored = None;
        let (x, samples) = (&x.detach().contiguous(), batch.size() as f64);
        let (mut loss, mut gradient) = (None, None);
        let mut share_done = 0.0;
        for piece in batch.pieces(self.micro_batch) {
            let share = piece.size() as f64 / samples;
            share_done += share;
            // These momenta compound to one move of MOMENTUM toward the mean over the pieces.
            let momentum = MOMENTUM * share / (1.0 - MOMENTUM + MOMENTUM * share_done);
            let mode =
                Mode::Train { batch: &piece, momentum: look.tracks_statistics.then_some(momentum) };
            let cut = self.feeds.train.cut(&piece, self.augment, self.layout());
            if look.with_gradient {
                let (part, slope) = if self.uses_kernels {
                    self.by_kernels(x, cut, batch, mode)
                } else {
                    self.by_autograd(x, cut, batch.size(), mode)
                };
                accumulate(&mut loss, part);
                accumulate(&mut gradient, slope);
            } else {
                let logits = self.outputs(&self.network.views(x), &cut.0, mode);
                accumulate(&mut loss, self.summed_loss(&logits, &cut.1));
            }
        }
        self.statistics_updates += u64::from(look.tracks_statistics);
        Ok((read_back(loss) / samples, gradient))
    }

    fn quick_loss(
        &self,
        batch: &Batch,
        x: &Tensor,
        gradient: &Tensor,
        step_size: f64,
    ) -> Option<f64> {
        let factored = self
            .factored
            .as_ref()
            .filter(|last| last.is_of(batch, gradient) && last.x.is_set_to(x))?;
        Some(factored.loss_after(&self.network, &self.statistics, step_size))
    }

    fn quick_change(&self, batch: &Batch, gradient: &Tensor, other: &Tensor) -> Option<f64> {
        let factored = self.factored.as_ref().filter(|last| last.is_of(batch, gradient))?;
        factored.distance_to(&self.network, &self.statistics, &other.detach().contiguous())
    }

    fn has_held_out(&self) -> bool {
        self.feeds.has_held_out()
    }

    fn score(&self, x: &Tensor, split: Split) -> Option<Score> {
        let feed = self.feeds.held_out(split)?;
        let weights = self.network.views(&x.detach().contiguous());
        let (mut loss, mut correct) = (None, None);
        let all = Batch::whole(feed.samples(), Random::new(0, Purpose::Split));
        for piece in all.pieces(self.micro_batch) {
            let (inputs, labels) = feed.cut(&piece, false, self.layout());
            let logits = self.outputs(&weights, &inputs, Mode::Evaluate);
            accumulate(&mut loss, self.summed_loss(&logits, &labels));
            accumulate(&mut correct, logits.argmax(1, false).eq_tensor(&labels).sum(Kind::Int64));
        }
        let mean = |total| read_back(total) / feed.samples() as f64;
        Some(Score { loss: mean(loss), accuracy: Some(mean(correct)) })
    }

    fn refresh_statistics(&mut self, x: &Tensor) {
        if self.statistics.is_empty() {
            return;
        }
        let weights = self.network.views(&x.detach().contiguous());
        let noise = Random::new(self.options.seed, Purpose::Split);
        let batch = Batch::some_of(self.samples(), REFRESH_SAMPLES, noise);
        // From the start, since even a momentum of 1 would keep a NaN.
        self.statistics = self.network.initial_statistics((self.options.kind, self.options.device));
        for (count, piece) in (1..).zip(batch.pieces(self.micro_batch.min(REFRESH_BATCH))) {
            let mode = Mode::Train { batch: &piece, momentum: Some(1.0 / f64::from(count)) };
            let (inputs, _) = self.feeds.train.cut(&piece, self.augment, self.layout());
            _ = self.outputs(&weights, &inputs, mode);
        }
    }

    fn weights(&self, x: &Tensor) -> Vec<(String, Tensor)> {
        let names = self.network.parameters.iter().map(|parameter| parameter.name.clone());
        let mut weights = Vec::from_iter(names.zip(self.network.views(x)));
        for (norm, kept) in self.network.norms.iter().zip(&self.statistics) {
            let buffers = [
                ("running_mean", kept.mean.shallow_clone()),
                ("running_var", kept.variance.shallow_clone()),
                ("num_batches_tracked", Tensor::from(self.statistics_updates as i64)),
            ];
            weights.extend(buffers.map(|(name, value)| (format!("{}.{name}", norm.name), value)));
        }
        weights
    }

    fn is_noisy(&self) -> bool {
        self.augment || self.network.dropouts > 0
    }

    fn smallest_batch(&self) -> usize {
        1 + usize::from(self.network.needs_two_samples)
    }

    fn state(&mut self, state: &mut State) {
        state.field("statistics_updates", &mut self.statistics_updates);
        for (norm, kept) in self.network.norms.iter().zip(&mut self.statistics) {
            state.field(&format!("{}.running_mean", norm.name), &mut kept.mean);
            state.field(&format!("{}.running_var", norm.name), &mut kept.variance);
        }
    }
}

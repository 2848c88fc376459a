//! A network's cross-entropy on labelled images, as a [`Task`].

use anyhow::{Result, ensure};
use tch::{Device, Kind, Reduction, Tensor};

use super::Model;
use super::feed::{self, Feed, Standardiser};
use super::network::{Mode, Network, Pass, Statistics};
use crate::console;
use crate::data::{Images, Splits};
use crate::objective::{Batch, Look, Score, Split, Task};
use crate::random::{Purpose, Random};
use crate::state::State;

/// PyTorch's default for BatchNorm's running statistics.
const MOMENTUM: f64 = 0.1;
/// The activations that a piece may hold by default: 1 GiB of float32.
const ACTIVATION_BUDGET: usize = 1 << 28;

pub(crate) struct ClassifierOptions {
    pub augment: bool,
    pub micro_batch: Option<usize>,
    pub seed: u64,
    pub kind: Kind,
    pub device: Device,
}

pub(crate) struct Classifier {
    network: Network,
    statistics: Vec<Statistics>,
    statistics_updates: u64,
    feeds: Splits<Feed>,
    standardiser: Standardiser,
    options: ClassifierOptions,
    /// The most samples that pass through the network at once.
    pub micro_batch: usize,
    has_noted_pieces: bool,
}

impl Classifier {
    pub fn new(model: &Model, images: Splits<Images>, options: ClassifierOptions) -> Result<Self> {
        let network = model.build(images.train.shape, images.train.classes)?;
        // Never under the papers' batch of 128, which BatchNorm must see whole.
        let fitting = 1 << (ACTIVATION_BUDGET / network.activations).clamp(128, 4096).ilog2();
        let micro_batch = options.micro_batch.unwrap_or(fitting);
        ensure!(
            micro_batch >= 3 || !network.needs_two_samples,
            "micro_batch: pieces of {micro_batch} can leave BatchNorm a single sample. Make it 3 \
             or more"
        );
        let placement = (options.kind, options.device);
        Ok(Self {
            statistics: network.initial_statistics(placement),
            statistics_updates: 0,
            standardiser: Standardiser::fit(&images.train, placement),
            feeds: images.try_map(|images| Ok(Feed::new(&images, options.device)))?,
            network,
            options,
            micro_batch,
            has_noted_pieces: false,
        })
    }

    fn forward(&self, weights: &[Tensor], bytes: &Tensor, mode: Mode) -> Tensor {
        let pass = Pass { weights, statistics: &self.statistics, mode };
        pass.run(&self.network.ops, &self.standardiser.apply(bytes))
    }

    fn summed_loss(&self, weights: &[Tensor], batch: &Batch, momentum: Option<f64>) -> Tensor {
        let (bytes, labels) = self.feeds.train.cut(batch);
        let bytes = if self.options.augment { feed::augment(&bytes, batch) } else { bytes };
        cross_entropy(&self.forward(weights, &bytes, Mode::Train { batch, momentum }), &labels)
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

fn cross_entropy(logits: &Tensor, labels: &Tensor) -> Tensor {
    logits.cross_entropy_loss::<Tensor>(labels, None, Reduction::Sum, -100, 0.0)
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
        self.feeds.train.samples
    }

    fn start(&self) -> Tensor {
        let ClassifierOptions { seed, kind, device, .. } = self.options;
        self.network.initial_point(Random::new(seed, Purpose::Start), (kind, device))
    }

    fn evaluate(&mut self, batch: &Batch, x: &Tensor, look: Look) -> Result<(f64, Option<Tensor>)> {
        self.note_pieces(batch);
        let track = |view: &Tensor| view.detach().set_requires_grad(look.with_gradient);
        let weights = Vec::from_iter(self.network.views(x).iter().map(track));
        let (mut loss, mut gradient) = (None, None);
        let mut share_done = 0.0;
        for piece in batch.pieces(self.micro_batch) {
            let share = piece.size() as f64 / batch.size() as f64;
            share_done += share;
            // These momenta compound to one move of MOMENTUM toward the mean over the pieces.
            let momentum = MOMENTUM * share / (1.0 - MOMENTUM + MOMENTUM * share_done);
            let momentum = look.tracks_statistics.then_some(momentum);
            let part = self.summed_loss(&weights, &piece, momentum) / batch.size() as f64;
            if look.with_gradient {
                let parts = Tensor::run_backward(&[&part], &weights, false, false);
                let flat = Vec::from_iter(parts.iter().map(|part| part.reshape([-1])));
                accumulate(&mut gradient, Tensor::cat(&flat, 0));
            }
            accumulate(&mut loss, part.detach());
        }
        self.statistics_updates += u64::from(look.tracks_statistics);
        Ok((read_back(loss), gradient))
    }

    fn has_held_out(&self) -> bool {
        self.feeds.has_held_out()
    }

    fn score(&self, x: &Tensor, split: Split) -> Option<Score> {
        let feed = self.feeds.held_out(split)?;
        let weights = self.network.views(x);
        let (mut loss, mut correct) = (None, None);
        let all = Batch::whole(feed.samples, Random::new(0, Purpose::Split));
        for piece in all.pieces(self.micro_batch) {
            let (bytes, labels) = feed.cut(&piece);
            let logits = self.forward(&weights, &bytes, Mode::Evaluate);
            accumulate(&mut loss, cross_entropy(&logits, &labels));
            accumulate(&mut correct, logits.argmax(1, false).eq_tensor(&labels).sum(Kind::Int64));
        }
        let mean = |total| read_back(total) / feed.samples as f64;
        Some(Score { loss: mean(loss), accuracy: Some(mean(correct)) })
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
        self.options.augment || self.network.dropouts > 0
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

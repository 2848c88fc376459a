//! A network's loss on labelled samples, as a [`Task`].

use anyhow::{Result, ensure};
use tch::{Kind, Tensor};

use super::feed::{self, Feed};
use super::net::{Net, Pieces, Sum};
use super::{Model, NetOptions, loss};
use crate::console;
use crate::data::{Data, Preprocessing, Split, Splits, Target};
use crate::objective::{Batch, Look, Tally, Task};
use crate::random::{Purpose, Random};
use crate::state::State;
use crate::vector::to_host;

/// The samples that BatchNorm's statistics are measured afresh on, and how many at a time.
const REFRESH_SAMPLES: usize = 4096;
const REFRESH_BATCH: usize = 128;

pub(crate) struct Learner {
    net: Box<dyn Net>,
    feeds: Splits<Box<dyn Feed>>,
    augment: bool,
    /// For regression, the unit of the standardised targets.
    target_deviation: Option<f64>,
    seed: u64,
    /// The most samples that pass through the network at once.
    pub micro_batch: usize,
    has_noted_pieces: bool,
}

impl Learner {
    pub fn new(
        model: &Model,
        data: Data,
        preprocessing: &Preprocessing,
        micro_batch: Option<usize>,
        options: NetOptions,
    ) -> Result<Self> {
        let net = model.net(preprocessing, options)?;
        let micro_batch = micro_batch.unwrap_or(net.facts().default_micro_batch());
        ensure!(
            micro_batch >= 3 || !net.facts().needs_two_samples,
            "micro_batch: pieces of {micro_batch} can leave BatchNorm a single sample. Make it 3 \
             or more"
        );
        Ok(Self {
            net,
            augment: matches!(data, Data::Images { augment: true, .. }),
            feeds: feed::all(data, preprocessing, (options.kind, options.device))?,
            target_deviation: match preprocessing.target {
                Target::Regression { deviation, .. } => Some(deviation),
                Target::Classification { .. } => None,
            },
            seed: options.seed,
            micro_batch,
            has_noted_pieces: false,
        })
    }

    /// The network's outputs for the training samples, one sample's after another's.
    pub fn outputs(&mut self, x: &Tensor) -> Result<Vec<f64>> {
        let (batch, mut all) = (&in_order(self.samples()), Vec::new());
        let pieces =
            Pieces { batch, feed: &*self.feeds.train, largest: self.micro_batch, augments: false };
        self.net.infer(x, pieces, &mut |outputs, _| all.extend(to_host(&outputs)))?;
        Ok(all)
    }

    fn note_pieces(&mut self, batch: &Batch) {
        let is_new =
            batch.size() > self.micro_batch && !std::mem::replace(&mut self.has_noted_pieces, true);
        if is_new && !self.net.statistics().is_empty() {
            console::note(format!(
                "note: a batch of {} is taken in pieces of at most {}, and BatchNorm normalises \
                 each piece by itself. micro_batch sets the size",
                batch.size(),
                self.micro_batch
            ));
        }
    }
}

fn in_order(samples: usize) -> Batch {
    Batch::whole(samples, Random::new(0, Purpose::Split))
}

impl Task for Learner {
    fn samples(&self) -> usize {
        self.feeds.train.samples()
    }

    fn start(&self) -> Tensor {
        self.net.start()
    }

    fn evaluate(&mut self, batch: &Batch, x: &Tensor, look: Look) -> Result<(f64, Option<Tensor>)> {
        self.note_pieces(batch);
        let pieces = Pieces {
            batch,
            feed: &*self.feeds.train,
            largest: self.micro_batch,
            augments: self.augment,
        };
        self.net.evaluate(&x.detach().contiguous(), pieces, look)
    }

    fn quick_loss(
        &self,
        batch: &Batch,
        x: &Tensor,
        gradient: &Tensor,
        step_size: f64,
    ) -> Option<f64> {
        self.net.quick_loss(batch, x, gradient, step_size)
    }

    fn quick_change(&self, batch: &Batch, gradient: &Tensor, other: &Tensor) -> Option<f64> {
        self.net.quick_change(batch, gradient, other)
    }

    fn has_held_out(&self) -> bool {
        self.feeds.has_held_out()
    }

    fn tally(&mut self, x: &Tensor, split: Split) -> Result<Option<Tally>> {
        let Some(feed) = self.feeds.held_out(split) else { return Ok(None) };
        let batch = &in_order(feed.samples()).part(crate::ranks::share(), 1);
        let pieces = Pieces { batch, feed: &**feed, largest: self.micro_batch, augments: false };
        let (mut loss, mut correct) = (Sum::default(), Sum::default());
        self.net.infer(&x.detach().contiguous(), pieces, &mut |outputs, targets| {
            loss.add(loss::summed(&outputs, &targets));
            if loss::are_classes(&targets) {
                correct.add(outputs.argmax(1, false).eq_tensor(&targets).sum(Kind::Int64));
            }
        })?;
        let loss = loss.read_back();
        Ok(Some(Tally {
            samples: batch.size() as f64,
            loss,
            correct: self.target_deviation.is_none().then(|| correct.read_back()),
            squared_error: self.target_deviation.map(|unit| loss * unit * unit),
        }))
    }

    fn statistics(&self) -> Vec<Tensor> {
        self.net.statistics()
    }

    fn refresh_statistics(&mut self, x: &Tensor) -> Result<f64> {
        if self.statistics().is_empty() {
            return Ok(1.0);
        }
        let all =
            Batch::some_of(self.samples(), REFRESH_SAMPLES, Random::new(self.seed, Purpose::Split));
        let (batch, largest) = (&self.own_part(&all), self.micro_batch.min(REFRESH_BATCH));
        let pieces = Pieces { batch, feed: &*self.feeds.train, largest, augments: self.augment };
        self.net.refresh_statistics(&x.detach().contiguous(), pieces)?;
        Ok(batch.size() as f64 / all.size() as f64)
    }

    fn weights(&self, x: &Tensor) -> Vec<(String, Tensor)> {
        self.net.weights(x)
    }

    fn is_noisy(&self) -> bool {
        self.augment || self.net.facts().has_dropout
    }

    fn smallest_batch(&self) -> usize {
        1 + usize::from(self.net.facts().needs_two_samples)
    }

    fn state(&mut self, state: &mut State) {
        self.net.state(state);
    }
}

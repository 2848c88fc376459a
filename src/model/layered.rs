//! A network that is built from a description, run by libtorch or by our own kernels.

use anyhow::Result;
use tch::{Device, Kind, Tensor};

use super::factored::{Factored, Seam};
use super::feed::{Cut, Layout};
use super::kernels::Tape;
use super::net::{Facts, Net, Pieces, Sum};
use super::network::{Mode, Network, Op, Pass, Statistics};
use super::{NetOptions, loss};
use crate::objective::{Batch, Look};
use crate::random::{Purpose, Random};
use crate::state::State;

/// PyTorch's default for BatchNorm's running statistics.
const MOMENTUM: f64 = 0.1;

pub(super) struct Layered {
    network: Network,
    statistics: Vec<Statistics>,
    /// How often they have moved, as a scalar.
    statistics_updates: Tensor,
    seed: u64,
    placement: (Kind, Device),
    uses_kernels: bool,
    factored: Option<Factored>,
}

impl Layered {
    pub fn new(network: Network, options: NetOptions) -> Self {
        let placement = (options.kind, options.device);
        Self {
            statistics: network.initial_statistics(placement),
            statistics_updates: Tensor::from(0i64),
            network,
            seed: options.seed,
            placement,
            uses_kernels: options.allows_kernels
                && placement == (Kind::Float, Device::Cpu)
                && crate::cpu::suits_kernels(),
            factored: None,
        }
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

    fn summed_loss(&self, outputs: &Tensor, targets: &Tensor) -> Tensor {
        match self.uses_kernels {
            true => Tensor::from(loss::with_slope(outputs, targets, 0.0).0),
            false => loss::summed(outputs, targets),
        }
    }

    /// A piece's summed loss, and its part of the gradient of the mean over `samples` samples.
    fn by_autograd(
        &self,
        x: &Tensor,
        (inputs, targets): Cut,
        samples: usize,
        mode: Mode,
    ) -> (Tensor, Tensor) {
        let track = |view: &Tensor| view.detach().set_requires_grad(true);
        let weights = Vec::from_iter(self.network.views(x).iter().map(track));
        let loss = self.summed_loss(&self.outputs(&weights, &inputs, mode), &targets);
        let parts = Tensor::run_backward(&[&loss / samples as f64], &weights, false, false);
        let flat = Vec::from_iter(parts.iter().map(|part| part.reshape([-1])));
        (loss.detach(), Tensor::cat(&flat, 0))
    }

    /// As [`Self::by_autograd`]. A batch in one piece may leave its factors behind.
    fn by_kernels(
        &mut self,
        x: &Tensor,
        (inputs, targets): Cut,
        pieces: Pieces,
        mode: Mode,
    ) -> (Tensor, Tensor) {
        let (network, gradient, batch) = (&self.network, x.empty_like(), pieces.batch);
        let (weights, parts) = (network.views(x), network.views(&gradient));
        let pass = Pass { weights: &weights, statistics: &self.statistics, mode };
        let tape = Tape::new(&pass, Some(&parts));
        let seam = Seam::find(network, batch.size()).filter(|_| batch.size() <= pieces.largest);
        let (first, later) = network.ops.split_at(seam.map_or(0, |seam| seam.ops));
        let (outputs, first_way) = tape.run(first, &inputs, false);
        let (logits, later_way) = tape.run(later, &outputs, seam.is_some());
        let (loss, slope) = loss::with_slope(&logits, &targets, 1.0 / batch.size() as f64);
        if let Some((seam, slope)) = seam.zip(later_way.go_back(slope)) {
            first_way.go_back(slope.shallow_clone());
            self.factored = Some(Factored {
                seam,
                batch: batch.clone(),
                x: x.shallow_clone(),
                gradient: gradient.shallow_clone(),
                inputs,
                targets,
                outputs,
                slope: slope.contiguous(),
                products: Default::default(),
            });
        }
        (Tensor::from(loss), gradient)
    }
}

impl Net for Layered {
    fn facts(&self) -> Facts {
        let Network { activations, dropouts, needs_two_samples, .. } = self.network;
        Facts { activations, has_dropout: dropouts > 0, needs_two_samples }
    }

    fn start(&self) -> Tensor {
        self.network.initial_point(Random::new(self.seed, Purpose::Start), self.placement)
    }

    fn evaluate(
        &mut self,
        x: &Tensor,
        pieces: Pieces,
        look: Look,
    ) -> Result<(f64, Option<Tensor>)> {
        self.factored = None;
        let samples = pieces.batch.size();
        let (mut loss, mut gradient, mut share_done) = (Sum::default(), Sum::default(), 0.0);
        for (piece, cut) in pieces.cut(self.layout()) {
            let share = piece.size() as f64 / samples as f64;
            share_done += share;
            // These momenta compound to one move of MOMENTUM toward the mean over the pieces.
            let momentum = MOMENTUM * share / (1.0 - MOMENTUM + MOMENTUM * share_done);
            let mode =
                Mode::Train { batch: &piece, momentum: look.tracks_statistics.then_some(momentum) };
            if look.with_gradient {
                let (part, slope) = if self.uses_kernels {
                    self.by_kernels(x, cut, pieces, mode)
                } else {
                    self.by_autograd(x, cut, samples, mode)
                };
                loss.add(part);
                gradient.add(slope);
            } else {
                let outputs = self.outputs(&self.network.views(x), &cut.0, mode);
                loss.add(self.summed_loss(&outputs, &cut.1));
            }
        }
        if look.tracks_statistics && !self.statistics.is_empty() {
            self.statistics_updates += 1;
        }
        Ok((loss.read_back() / samples as f64, gradient.0))
    }

    fn infer(
        &mut self,
        x: &Tensor,
        pieces: Pieces,
        each: &mut dyn FnMut(Tensor, Tensor),
    ) -> Result<()> {
        let weights = self.network.views(x);
        for (_, (inputs, targets)) in pieces.cut(self.layout()) {
            each(self.outputs(&weights, &inputs, Mode::Evaluate), targets);
        }
        Ok(())
    }

    fn statistics(&self) -> Vec<Tensor> {
        let both = self.statistics.iter().flat_map(|kept| [&kept.mean, &kept.variance]);
        both.map(Tensor::shallow_clone).collect()
    }

    fn refresh_statistics(&mut self, x: &Tensor, pieces: Pieces) -> Result<()> {
        let weights = self.network.views(x);
        // From the start, since even a momentum of 1 would keep a NaN.
        self.statistics = self.network.initial_statistics(self.placement);
        for (count, (piece, (inputs, _))) in (1..).zip(pieces.cut(self.layout())) {
            let mode = Mode::Train { batch: &piece, momentum: Some(1.0 / f64::from(count)) };
            _ = self.outputs(&weights, &inputs, mode);
        }
        Ok(())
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

    fn weights(&self, x: &Tensor) -> Vec<(String, Tensor)> {
        let names = self.network.parameters.iter().map(|parameter| parameter.name.clone());
        let mut weights = Vec::from_iter(names.zip(self.network.views(x)));
        for (norm, kept) in self.network.norms.iter().zip(&self.statistics) {
            let buffers = [
                ("running_mean", &kept.mean),
                ("running_var", &kept.variance),
                ("num_batches_tracked", &self.statistics_updates),
            ];
            weights.extend(
                buffers
                    .map(|(name, value)| (format!("{}.{name}", norm.name), value.shallow_clone())),
            );
        }
        weights
    }

    fn state(&mut self, state: &mut State) {
        state.field("statistics_updates", &mut self.statistics_updates);
        for (norm, kept) in self.network.norms.iter().zip(&mut self.statistics) {
            state.field(&format!("{}.running_mean", norm.name), &mut kept.mean);
            state.field(&format!("{}.running_var", norm.name), &mut kept.variance);
        }
    }
}

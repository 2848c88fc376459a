//! What a network provides, whether it is built from layers or loaded from TorchScript.

use anyhow::{Result, bail, ensure};
use tch::{Device, Kind, Tensor};

use super::batcher::MicroBatches;
use super::builder::MAX_PARAMETERS;
use super::frozen_start::FrozenStart;
use crate::device::cuda_driver::Gpu;
use crate::device::precision::Precision;
use crate::math::deferred::Deferred;
use crate::math::patterns::Patterns;
use crate::nn::graph::Network;
use crate::task::{EvalOptions, Evaluation, Weights};

/// The bytes that a micro-batch's activations may take by default, in float32, and its most samples.
const HOST_BUDGET: [usize; 2] = [1 << 30, 4096];
/// A GPU's memory is divided by this, to leave room for the gradients, the rule and the data.
const GPU_HEADROOM: usize = 4;
const MAX_GPU_SAMPLES: usize = 16_384;
/// The activations of the samples that a CPU scores at a time, which then takes well under a second.
const SCORED_ACTIVATIONS: usize = 1 << 26;
/// And on any device, their outputs.
const SCORED_OUTPUTS: usize = 1 << 22;

#[derive(Clone, Copy)]
pub(crate) struct ModuleOptions<'a> {
    pub seed: u64,
    /// More than one make an ensemble.
    pub members: usize,
    pub kind: Kind,
    pub device: Device,
    pub precision: Precision,
    /// Whether our own kernels may stand in for libtorch's.
    pub allows_kernels: bool,
    pub label_smoothing: f64,
    /// Patterns for the weights that are not trained.
    pub freeze: &'a [String],
    /// If a run has begun with this TorchScript network, and so must be able to go on with it.
    pub stored: Option<StoredRun>,
    /// The content of the model's TorchScript file.
    pub script: Option<&'a [u8]>,
}

#[derive(Clone, Copy)]
pub(crate) struct StoredRun {
    /// And not tokens.
    pub took_numbers: bool,
    pub probes_dropout_on_noise: bool,
}

/// A mistake in the spec's `freeze`, and not in its model.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct CannotFreeze(String);

impl ModuleOptions<'_> {
    pub(super) fn placement(self) -> (Kind, Device) {
        (self.kind, self.device)
    }

    /// For members of so many `parameters` each.
    pub(super) fn check_ensemble(self, parameters: usize) -> Result<()> {
        ensure!(
            parameters.saturating_mul(self.members) <= MAX_PARAMETERS,
            "an ensemble of {} networks of {parameters} parameters is over the limit of \
             {MAX_PARAMETERS}. Lower `ensemble`, or make the network smaller",
            self.members
        );
        Ok(())
    }

    /// What `freeze` chooses among all the weights' `names`, of which some are `trainable`.
    pub(super) fn frozen(self, names: &[String], trainable: &[String]) -> Result<Patterns> {
        let frozen =
            Patterns::new(self.freeze, names).map_err(|error| CannotFreeze(error.to_string()))?;
        let message =
            "it leaves no weight to train. Take the last layer out, as in [\"*\", \"!fc\"]";
        ensure!(!trainable.iter().all(|name| frozen.choose(name)), CannotFreeze(message.into()));
        Ok(frozen)
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct ModuleInfo {
    /// About the values that the input and all layers hold for one sample.
    pub activations: usize,
    pub has_dropout: bool,
    pub is_transformer: bool,
    pub is_pretrained: bool,
    /// It is built from layers, of which the first is linear.
    pub starts_linear: bool,
    /// Some BatchNorm sees one value a channel from each sample.
    pub needs_two_samples: bool,
}

impl ModuleInfo {
    /// Never under the papers' batch of 128, which BatchNorm must see whole, but for transformers
    /// and for pretrained networks, whose images are large.
    pub fn default_micro_batch(self, device: Device) -> usize {
        let [bytes, most] = match Gpu::of(device) {
            Some(gpu) => [gpu.bytes / GPU_HEADROOM, MAX_GPU_SAMPLES],
            None => HOST_BUDGET,
        };
        let least = match self {
            Self { is_transformer: true, .. } => 1,
            Self { is_pretrained: true, .. } => 16,
            _ => 128,
        };
        1 << (bytes / size_of::<f32>() / self.activations).clamp(least, most).ilog2()
    }

    /// The most samples to score at a time, if each has so many `outputs`.
    pub fn most_scored(self, device: Device, outputs: usize) -> usize {
        let by_time =
            if device == Device::Cpu { SCORED_ACTIVATIONS / self.activations } else { usize::MAX };
        1 << by_time.min(SCORED_OUTPUTS / outputs).max(4).ilog2()
    }
}

pub(super) trait Module: Weights {
    fn info(&self) -> ModuleInfo;

    fn start(&self) -> Tensor;

    fn evaluate(
        &mut self,
        x: &Tensor,
        micro_batches: MicroBatches,
        options: EvalOptions,
    ) -> Result<Evaluation>;

    /// The Hessian at `x` times `vector`, in full precision. `None` if autograd can't give it.
    fn hvp(
        &mut self,
        x: &Tensor,
        vector: &Tensor,
        micro_batches: MicroBatches,
    ) -> Result<Option<Tensor>>;

    /// Calls `each` with every micro-batch's outputs in evaluation mode, and its targets.
    fn infer(
        &mut self,
        x: &Tensor,
        micro_batches: MicroBatches,
        each: &mut dyn FnMut(Tensor, &Tensor),
    ) -> Result<()>;

    /// As [`Self::infer`], for validation samples.
    fn validate(
        &mut self,
        x: &Tensor,
        micro_batches: MicroBatches,
        each: &mut dyn FnMut(Tensor, &Tensor),
    ) -> Result<()> {
        self.infer(x, micro_batches, each)
    }

    /// As [`Self::infer`], with the last layer's inputs.
    fn features(
        &mut self,
        _x: &Tensor,
        _: MicroBatches,
        _each: &mut dyn FnMut(Tensor, &Tensor),
    ) -> Result<()> {
        bail!("is for one network, and no ensemble. Remove it")
    }

    /// Those whose outputs it averages, at `x`. `None` unless they are built from layers.
    fn networks(&self, _x: &Tensor) -> Option<Vec<Network>> {
        None
    }

    fn frozen_start(&self) -> Option<FrozenStart> {
        None
    }

    /// Sets the running statistics to their means over the micro-batches.
    fn refresh_statistics(&mut self, x: &Tensor, micro_batches: MicroBatches) -> Result<()>;
}

/// A sum that stays on the device until it is read.
#[derive(Default)]
pub(super) struct Sum(pub Option<Tensor>);

impl Sum {
    pub fn add(&mut self, part: Tensor) {
        match &mut self.0 {
            Some(total) => *total += part,
            None => self.0 = Some(part),
        }
    }

    pub fn total(&self) -> Deferred {
        self.0.as_ref().map_or(0.0.into(), Deferred::of)
    }
}

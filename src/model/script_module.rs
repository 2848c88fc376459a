//! A network exported from PyTorch as TorchScript.
//!
//! The module owns its tensors, so each pass copies the point and the buffers in. Its buffers are
//! kept only from a pass that may move them, and its dropout is seeded from the batch. Frozen
//! parameters stay in it.

use std::mem::take;

use anyhow::{Result, anyhow, bail, ensure};
use tch::{CModule, Device, Kind, Tensor};

use super::batcher::MicroBatches;
use super::module::{Module, ModuleInfo, Sum};
use super::{ModuleOptions, script_file};
use crate::batch::Batch;
use crate::nn::{Libtorch, flat, loss};
use crate::state::State;
use crate::task::{EvalOptions, Evaluation, Weights};

/// A guess at a network's activations, for each value of its input. ResNet-18 has about 600.
const ACTIVATIONS_AN_INPUT: usize = 256;

/// Far enough from 0 that a statistic's own size doesn't round the difference away.
const FAR: f64 = 1024.0;

/// One of the module's tensors.
struct Slot {
    /// Several, if it is tied.
    names: Vec<String>,
    /// Its place among the module's tensors.
    index: usize,
    /// A parameter's first value, a buffer's present one, or a frozen parameter itself.
    value: Tensor,
}

impl Slot {
    fn is_statistic(&self) -> bool {
        self.names[0].ends_with("running_mean") || self.names[0].ends_with("running_var")
    }
}

pub(super) struct ScriptModule {
    module: CModule,
    parameters: Vec<Slot>,
    buffers: Vec<Slot>,
    frozen: Vec<Slot>,
    /// One sample's, as the module takes it, and its outputs.
    input_shape: Vec<i64>,
    outputs: i64,
    label_smoothing: f64,
    info: ModuleInfo,
}

impl ScriptModule {
    pub fn load(
        bytes: &[u8],
        shape: &[usize],
        outputs: usize,
        options: ModuleOptions,
    ) -> Result<Self> {
        // It would fuse operations after a few passes, and a resumed run would round differently.
        tch::jit::set_graph_executor_optimize(false);
        let (module, source) = script_file::load(bytes, options.device)?;
        let (parameters, buffers): (Vec<_>, Vec<_>) = slots(&module, options.kind)?;
        ensure!(
            !parameters.is_empty(),
            "it has no parameters to train. Export it unfrozen, with requires_grad set"
        );
        let activations = ACTIVATIONS_AN_INPUT * shape.iter().product::<usize>();
        let info = ModuleInfo { activations, ..ModuleInfo::default() };
        let mut script = Self {
            module,
            parameters,
            buffers,
            frozen: Vec::new(),
            input_shape: Vec::new(),
            outputs: outputs as i64,
            label_smoothing: options.label_smoothing,
            info,
        };
        script.probe(shape, (options.kind, options.device))?;
        script.set_frozen_apart(&source)?;
        Ok(script)
    }

    /// A parameter with no gradient that the probe has changed is a buffer in all but name.
    fn set_frozen_apart(&mut self, source: &str) -> Result<()> {
        for (live, slot) in self.live(&self.buffers)?.into_iter().zip(take(&mut self.buffers)) {
            if live.equal(&slot.value) && !script_file::may_be_buffer(source, &slot.names[0]) {
                self.frozen.push(Slot { value: live, ..slot });
            } else {
                self.buffers.push(slot);
            }
        }
        Ok(())
    }

    /// Finds the shape that the module takes, and whether it has dropout or needs two samples.
    fn probe(&mut self, shape: &[usize], placement: (Kind, Device)) -> Result<()> {
        let shape = Vec::from_iter(shape.iter().map(|&side| side as i64));
        let size = shape.iter().product();
        tch::manual_seed(0);
        // Off the start, where a layer of zeros could hide dropout.
        let x = self.start() + self.start().randn_like() * 0.01;
        let inputs = Tensor::randn([16, size], placement);
        self.enter(&x, true)?;
        let mut first_fault = None;
        let without_channel = shape.strip_prefix(&[1]).unwrap_or(&shape).to_vec();
        let fitting = [shape.clone(), without_channel, vec![size]].into_iter().find_map(|shape| {
            self.input_shape = shape;
            self.forward(&inputs, 1).map_err(|fault| _ = first_fault.get_or_insert(fault)).ok()
        });
        let Some(outputs) = fitting else {
            let fault = first_fault.map(|fault| fault.to_string()).unwrap_or_default();
            bail!("on samples of shape {shape:?}, {fault}. Export a network that fits the data");
        };
        ensure!(
            outputs.requires_grad(),
            "its output doesn't depend on its parameters. Export it without no_grad or detach"
        );
        self.set_buffers()?;
        self.info.has_dropout = !self.forward(&inputs, 2)?.allclose(&outputs, 1e-5, 1e-6, true);
        self.info.needs_two_samples = self.forward(&inputs.narrow(0, 0, 1), 1).is_err();
        Ok(())
    }

    fn live(&self, slots: &[Slot]) -> Result<Vec<Tensor>> {
        // Asked for anew each time, since a module may replace a buffer instead of writing to it.
        let all = self.module.named_parameters()?;
        Ok(slots.iter().map(|slot| all[slot.index].1.shallow_clone()).collect())
    }

    fn views(&self, x: &Tensor) -> Vec<Tensor> {
        flat::unflatten(x, self.parameters.iter().map(|slot| &slot.value))
    }

    /// Puts `x` and the buffers into the module, and gives its parameters.
    fn enter(&mut self, x: &Tensor, is_training: bool) -> Result<Vec<Tensor>> {
        if is_training { self.module.f_set_train() } else { self.module.f_set_eval() }?;
        let mut live = self.live(&self.parameters)?;
        tch::no_grad(|| {
            live.iter_mut().zip(self.views(x)).for_each(|(live, view)| live.copy_(&view))
        });
        self.set_buffers()?;
        Ok(live)
    }

    fn set_buffers(&self) -> Result<()> {
        self.set_buffers_to(|slot| slot.value.shallow_clone())
    }

    fn set_buffers_to(&self, value: impl Fn(&Slot) -> Tensor) -> Result<()> {
        let live = self.live(&self.buffers)?.into_iter().zip(&self.buffers);
        live.for_each(|(live, slot)| live.detach().copy_(&value(slot)));
        Ok(())
    }

    fn forward(&self, inputs: &Tensor, seed: u64) -> Result<Tensor> {
        let samples = inputs.size()[0];
        tch::manual_seed(seed.cast_signed());
        // A copy, since the module may work in place.
        let inputs = inputs.reshape([&[samples], &self.input_shape[..]].concat()).copy();
        let outputs = self.module.forward_ts(&[inputs]);
        let outputs = outputs
            .map_err(|error| anyhow!("the network fails: {}", script_file::cause(&error)))?;
        let (found, wanted) = (outputs.size(), [samples, self.outputs]);
        ensure!(
            found == wanted || (self.outputs == 1 && outputs.numel() as i64 == samples),
            "the network gives {found:?} for {samples} samples, and the data needs {wanted:?}: a \
             logit for each class, or one value to regress"
        );
        Ok(outputs.reshape(wanted))
    }

    /// The statistics that a pass in training mode leaves, when they all start at `level`.
    fn statistics_after(&self, level: f64, batch: &Batch, inputs: &Tensor) -> Result<Vec<Tensor>> {
        self.set_buffers_to(|slot| match slot {
            _ if slot.is_statistic() => slot.value.full_like(level),
            _ if slot.names[0].ends_with("num_batches_tracked") => slot.value.zeros_like(),
            _ => slot.value.shallow_clone(),
        })?;
        _ = tch::no_grad(|| self.forward(inputs, seed_of(batch)))?;
        let all = self.live(&self.buffers)?.into_iter().zip(&self.buffers);
        let statistics = all.filter(|(_, slot)| slot.is_statistic());
        Ok(statistics.map(|(live, _)| live.detach().copy()).collect())
    }
}

fn seed_of(micro_batch: &Batch) -> u64 {
    micro_batch.noise().next().map_or(0, |noise| noise.fork(1).bits())
}

/// The trained tensors and the others, with each number in `kind`.
fn slots(module: &CModule, kind: Kind) -> Result<(Vec<Slot>, Vec<Slot>)> {
    let mut named = module.named_parameters()?;
    for (_, tensor) in &mut named {
        // Afterwards two names share their memory only if they are one tensor.
        let kind = if tensor.is_floating_point() { kind } else { tensor.kind() };
        let own = tensor.detach().to_kind(kind).contiguous().copy();
        tensor.f_set_data(&own)?;
    }
    let mut slots: Vec<Slot> = Vec::new();
    for (index, (name, tensor)) in named.iter().enumerate() {
        match slots.iter_mut().find(|slot| named[slot.index].1.is_set_to(tensor)) {
            Some(tied) => tied.names.push(name.clone()),
            None => {
                slots.push(Slot { names: vec![name.clone()], index, value: tensor.detach().copy() })
            }
        }
    }
    Ok(slots.into_iter().partition(|slot| named[slot.index].1.requires_grad()))
}

impl Module for ScriptModule {
    fn info(&self) -> ModuleInfo {
        self.info
    }

    fn start(&self) -> Tensor {
        flat::flatten(self.parameters.iter().map(|slot| &slot.value))
    }

    fn evaluate(
        &mut self,
        x: &Tensor,
        micro_batches: MicroBatches,
        options: EvalOptions,
    ) -> Result<Evaluation> {
        let (live, samples) = (self.enter(x, true)?, micro_batches.batch.size() as f64);
        let _without_graph = (!options.with_gradient).then(tch::no_grad_guard);
        let (mut loss, mut gradient, mut done) = (Sum::default(), Sum::default(), 0.0);
        let mut moved: Vec<Tensor> = Vec::new();
        for (micro_batch, (inputs, targets)) in micro_batches.collate(&Libtorch) {
            if done > 0.0 {
                self.set_buffers()?;
            }
            let outputs = self.forward(&inputs, seed_of(&micro_batch))?;
            let summed = loss::summed(&outputs, &targets, self.label_smoothing);
            if options.with_gradient {
                let grads = Tensor::run_backward(&[&summed / samples], &live, false, false);
                gradient.add(flat::flatten_grads(grads, &live));
            }
            loss.add(summed.detach());
            done += micro_batch.size() as f64;
            if options.tracks_statistics {
                // Each micro-batch starts from the same buffers, so their mean is one move.
                let mean = |(index, now): (usize, Tensor)| match moved.get(index) {
                    Some(so_far) if now.is_floating_point() => {
                        so_far.lerp(&now.detach(), micro_batch.size() as f64 / done)
                    }
                    _ => now.detach().copy(),
                };
                moved = self.live(&self.buffers)?.into_iter().enumerate().map(mean).collect();
            }
        }
        self.buffers.iter_mut().zip(moved).for_each(|(slot, value)| slot.value = value);
        Ok(Evaluation::new(loss.read_back() / samples, gradient.0))
    }

    fn infer(
        &mut self,
        x: &Tensor,
        micro_batches: MicroBatches,
        each: &mut dyn FnMut(Tensor, Tensor),
    ) -> Result<()> {
        self.enter(x, false)?;
        for (micro_batch, (inputs, targets)) in micro_batches.collate(&Libtorch) {
            each(tch::no_grad(|| self.forward(&inputs, seed_of(&micro_batch)))?, targets);
        }
        Ok(())
    }

    /// A pass moves a statistic s to (1 − m)·s + m·(the micro-batch's). The momentum m is the
    /// module's secret, so a pass from 0 and one from elsewhere find it.
    fn refresh_statistics(&mut self, x: &Tensor, micro_batches: MicroBatches) -> Result<()> {
        self.enter(x, true)?;
        let mut collated = micro_batches.collate(&Libtorch);
        let Some((first, (inputs, _))) = collated.next() else { return Ok(()) };
        let [near, far] = [0.0, FAR].map(|level| self.statistics_after(level, &first, &inputs));
        let (mut sums, mut count) = (near?, 1.0);
        let momentum = |(near, far): (&Tensor, Tensor)| 1.0 - (far - near).median() / FAR;
        let momenta: Vec<Tensor> = sums.iter().zip(far?).map(momentum).collect();
        for (micro_batch, (inputs, _)) in collated {
            let moved = self.statistics_after(0.0, &micro_batch, &inputs)?;
            sums.iter_mut().zip(moved).for_each(|(sum, moved)| *sum += moved);
            count += 1.0;
        }
        let statistics = self.buffers.iter_mut().filter(|slot| slot.is_statistic());
        for ((slot, sum), momentum) in statistics.zip(sums).zip(momenta) {
            // A layer that never moves its statistics keeps them.
            if momentum.double_value(&[]) > 0.0 {
                slot.value = sum / (momentum * count);
            }
        }
        Ok(())
    }
}

impl Weights for ScriptModule {
    fn state_dict(&self, x: &Tensor) -> Vec<(String, Tensor)> {
        let buffers =
            self.buffers.iter().chain(&self.frozen).map(|slot| (slot, slot.value.shallow_clone()));
        let all = self.parameters.iter().zip(self.views(x)).chain(buffers);
        all.flat_map(|(slot, value)| {
            slot.names.iter().map(move |name| (name.clone(), value.shallow_clone()))
        })
        .collect()
    }

    fn statistics(&self) -> Vec<Tensor> {
        let statistics = self.buffers.iter().filter(|slot| slot.is_statistic());
        statistics.map(|slot| slot.value.shallow_clone()).collect()
    }

    fn state(&mut self, state: &mut State) {
        self.buffers.iter_mut().for_each(|slot| state.field(&slot.names[0], &mut slot.value));
        for slot in &mut self.frozen {
            let mut stored = slot.value.shallow_clone();
            state.field(&slot.names[0], &mut stored);
            slot.value.copy_(&stored);
        }
    }
}

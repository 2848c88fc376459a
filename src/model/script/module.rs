//! A TorchScript network as a [`Module`].
//!
//! The module may write to its tensors, so each pass makes them views of one copy of the point, and
//! of the buffers. Its buffers are kept only from a pass that may move them, and its dropout is
//! seeded from the batch. Frozen parameters and statistics stay in it.

use std::mem::take;

use anyhow::{Result, anyhow, ensure};
use tch::{CModule, IValue, Kind, Tensor};

use super::archive::{self, HOLD_METHOD};
use super::autocast::Autocast;
use super::form::{self, Layout};
use super::source::{Source, Submodule};
use crate::data::Preprocessing;
use crate::device::precision::Precision;
use crate::io::console;
use crate::io::message::quote;
use crate::io::state::State;
use crate::math::layout::{NamedParameter, Role, role_of};
use crate::math::patterns::Patterns;
use crate::math::{flat, hvp};
use crate::model::ModuleOptions;
use crate::model::batcher::{MicroBatches, NO_DROPOUT};
use crate::model::module::{Module, ModuleInfo, Sum};
use crate::nn::graph::holds_statistics;
use crate::nn::{Libtorch, MicroBatch, loss};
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

    /// By its shape, unless a module that has it as its `weight` looks rows up or normalises.
    fn role(&self, modules: &[Submodule]) -> Role {
        let owners =
            Vec::from_iter(self.names.iter().filter_map(|name| name.strip_suffix(".weight")));
        let owner_calls = |function| {
            modules
                .iter()
                .any(|module| owners.contains(&&module.name()[..]) && module.calls(function))
        };
        let is_gain = owner_calls("layer_norm") || owner_calls("rms_norm");
        role_of(&self.value.size(), owner_calls("embedding"), is_gain)
    }
}

pub(in crate::model) struct ScriptModule {
    module: CModule,
    parameters: Vec<Slot>,
    /// One for each of the `parameters`.
    roles: Vec<Role>,
    buffers: Vec<Slot>,
    frozen: Vec<Slot>,
    /// What the spec freezes.
    chosen: Patterns,
    /// For each module that has statistics, whether they are frozen.
    held: Vec<bool>,
    pub(super) layout: Layout,
    /// For one sample.
    output_shape: Vec<i64>,
    label_smoothing: f64,
    /// For training in bfloat16.
    pub(super) autocast: Option<Autocast>,
    pub(super) info: ModuleInfo,
}

impl ScriptModule {
    pub(super) fn new(
        module: CModule,
        source: &Source,
        preprocessing: &Preprocessing,
        options: ModuleOptions,
    ) -> Result<Self> {
        // It would fuse operations after a few passes, and a resumed run would round differently.
        tch::jit::set_graph_executor_optimize(false);
        let (parameters, buffers) = slots(&module, options.kind)?;
        ensure!(
            !parameters.is_empty(),
            "it has no parameters to train. Export it unfrozen, with requires_grad set"
        );
        let names =
            |slots: &[Slot]| Vec::from_iter(slots.iter().flat_map(|slot| slot.names.clone()));
        // A traced dropout has no weights, but can be named all the same.
        let modules = Vec::from_iter(source.modules().iter().skip(1).map(Submodule::name));
        let all = [names(&parameters), names(&buffers), modules].concat();
        let chosen = options.frozen(&all, &names(&parameters))?;
        let activations =
            ACTIVATIONS_AN_INPUT * preprocessing.input.shape.iter().product::<usize>();
        let mut script = Self {
            module,
            parameters,
            roles: Vec::new(),
            buffers,
            frozen: Vec::new(),
            chosen,
            held: Vec::new(),
            layout: Layout::default(),
            output_shape: preprocessing.output_shape().iter().map(|&side| side as i64).collect(),
            label_smoothing: options.label_smoothing,
            autocast: (options.precision == Precision::Bf16)
                .then(|| Autocast::on(options.device))
                .transpose()?,
            info: ModuleInfo { activations, ..ModuleInfo::default() },
        };
        script.freeze_chosen(source)?;
        let owners = source.modules();
        script.roles = script.parameters.iter().map(|slot| slot.role(&owners)).collect();
        Ok(script)
    }

    fn freeze_chosen(&mut self, source: &Source) -> Result<()> {
        let is_chosen = |name: &str| self.chosen.choose(name);
        let norms = source.modules().into_iter().filter(Submodule::has_statistics);
        let norms =
            Vec::from_iter(norms.map(|norm| (holds_statistics(&norm.name(), is_chosen), norm)));
        let is_held = |name: &str| {
            let owner = name.rsplit_once('.').map(|(owner, _)| owner);
            norms.iter().any(|(is_held, norm)| *is_held && Some(&norm.name()[..]) == owner)
        };
        let parameters =
            self.parameters.extract_if(.., |slot| slot.names.iter().any(|name| is_chosen(name)));
        let frozen = Vec::from_iter(
            parameters.chain(self.buffers.extract_if(.., |slot| is_held(&slot.names[0]))),
        );
        for (live, slot) in self.live(&frozen)?.into_iter().zip(frozen) {
            self.frozen.push(Slot { value: live.set_requires_grad(false), ..slot });
        }
        self.held = norms.iter().map(|(is_held, _)| *is_held).collect();
        // PyTorch's users expect this of a backbone that they froze and put in evaluation mode.
        let moves = |(is_held, norm): &&(bool, Submodule)| {
            !is_held && norm.code.contains("self.training") && self.is_fixed(&norm.name())
        };
        if let Some((_, norm)) = norms.iter().find(moves) {
            console::note(format!(
                "note: the weights of {} are frozen, but its running statistics will move. To hold \
                 them, name it in `freeze`",
                quote(&norm.name())
            ));
        }
        ensure!(!self.parameters.is_empty(), "`freeze` leaves it no parameters to train");
        Ok(())
    }

    /// Whether the spec or the file freezes the module of this `name`.
    pub(super) fn is_fixed(&self, name: &str) -> bool {
        let weight = format!("{name}.weight");
        holds_statistics(name, |name| self.chosen.choose(name))
            || self.buffers.iter().any(|slot| slot.names.contains(&weight))
    }

    /// After a pass in training mode. A parameter with no gradient that it has changed is a buffer
    /// in all but name.
    pub(super) fn set_frozen_apart(&mut self, source: &Source) -> Result<()> {
        for (live, slot) in self.live(&self.buffers)?.into_iter().zip(take(&mut self.buffers)) {
            if live.equal(&slot.value) && !source.may_be_buffer(&slot.names[0]) {
                self.frozen.push(Slot { value: live, ..slot });
            } else {
                self.buffers.push(slot);
            }
        }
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
    pub(super) fn enter(&mut self, x: &Tensor, is_training: bool) -> Result<Vec<Tensor>> {
        if is_training { self.module.f_set_train() } else { self.module.f_set_eval() }?;
        if self.held.contains(&true) {
            self.module.method_is(HOLD_METHOD, &[IValue::BoolList(self.held.clone())])?;
        }
        let mut live = self.live(&self.parameters)?;
        live.iter_mut().zip(self.views(&x.copy())).for_each(|(live, view)| live.set_data(&view));
        self.set_buffers()?;
        Ok(live)
    }

    pub(super) fn set_buffers(&self) -> Result<()> {
        self.set_buffers_to(|slot| slot.value.shallow_clone())
    }

    fn set_buffers_to(&self, value: impl Fn(&Slot) -> Tensor) -> Result<()> {
        let values = flat::copies(&Vec::from_iter(self.buffers.iter().map(value)));
        let live = self.live(&self.buffers)?.into_iter().zip(values);
        live.for_each(|(mut live, value)| live.set_data(&value));
        Ok(())
    }

    pub(super) fn forward(&self, inputs: &Tensor, seed: u64) -> Result<Tensor> {
        tch::manual_seed(seed.cast_signed());
        let output = self.module.forward_is(&[IValue::Tensor(self.layout.apply(inputs))]);
        let output =
            output.map_err(|error| anyhow!("the network fails: {}", archive::cause(&error)))?;
        let logits = form::logits(output, &[&inputs.size()[..1], &self.output_shape].concat())?;
        Ok(logits.to_kind(self.parameters[0].value.kind()))
    }

    fn outputs(&self, micro_batch: &MicroBatch) -> Result<Tensor> {
        let seed = micro_batch.batch.noise().next().map_or(0, |noise| noise.fork(1).bits());
        self.forward(&micro_batch.inputs, seed)
    }

    /// The statistics that a pass in training mode leaves, when they all start at `level`.
    fn statistics_after(&self, level: f64, micro_batch: &MicroBatch) -> Result<Vec<Tensor>> {
        self.set_buffers_to(|slot| match slot {
            _ if slot.is_statistic() => slot.value.full_like(level),
            _ if slot.names[0].ends_with("num_batches_tracked") => slot.value.zeros_like(),
            _ => slot.value.shallow_clone(),
        })?;
        _ = tch::no_grad(|| self.outputs(micro_batch))?;
        let all = self.live(&self.buffers)?.into_iter().zip(&self.buffers);
        let statistics = all.filter(|(_, slot)| slot.is_statistic());
        Ok(statistics.map(|(live, _)| live.detach().copy()).collect())
    }
}

/// The trained tensors and the others, with each number in `kind`.
fn slots(module: &CModule, kind: Kind) -> Result<(Vec<Slot>, Vec<Slot>)> {
    let mut named = module.named_parameters()?;
    for (name, tensor) in &mut named {
        let is_unfit = tensor.is_sparse()
            || tensor.kind() == Kind::ComplexDouble
            || (tensor.is_complex() && tensor.requires_grad());
        ensure!(
            !is_unfit,
            "{} is sparse or complex, and can't be trained or stored. Keep it as a dense, real \
             tensor, and convert it in forward",
            quote(name)
        );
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
        for micro_batch in micro_batches.collate(&Libtorch, NO_DROPOUT) {
            if done > 0.0 {
                self.set_buffers()?;
            }
            let outputs = match self.autocast {
                Some(autocast) => autocast.around(|| self.outputs(&micro_batch)),
                None => self.outputs(&micro_batch),
            }?;
            let summed = loss::summed(&outputs, &micro_batch.targets, self.label_smoothing);
            if options.with_gradient {
                let grads = Tensor::run_backward(&[&summed / samples], &live, false, false);
                gradient.add(flat::flatten_grads(grads, &live));
            }
            loss.add(summed.detach());
            let size = micro_batch.batch.size() as f64;
            done += size;
            if options.tracks_statistics {
                // Each micro-batch starts from the same buffers, so their mean is one move.
                let mean = |(index, now): (usize, Tensor)| match moved.get(index) {
                    Some(so_far) if now.is_floating_point() => so_far.lerp(&now, size / done),
                    _ => now,
                };
                moved = flat::copies(&self.live(&self.buffers)?)
                    .into_iter()
                    .enumerate()
                    .map(mean)
                    .collect();
            }
        }
        self.buffers.iter_mut().zip(moved).for_each(|(slot, value)| slot.value = value);
        Ok(Evaluation::new(loss.total() / samples, gradient.0))
    }

    fn hvp(
        &mut self,
        x: &Tensor,
        vector: &Tensor,
        micro_batches: MicroBatches,
    ) -> Result<Option<Tensor>> {
        let (live, samples) = (self.enter(x, true)?, micro_batches.batch.size() as f64);
        let mut product = Sum::default();
        for micro_batch in micro_batches.collate(&Libtorch, NO_DROPOUT) {
            self.set_buffers()?;
            let outputs = self.outputs(&micro_batch)?;
            let loss = loss::summed(&outputs, &micro_batch.targets, self.label_smoothing) / samples;
            let Some(part) = hvp::by_autograd(&loss, &live, vector) else { return Ok(None) };
            product.add(part);
        }
        Ok(product.0)
    }

    fn infer(
        &mut self,
        x: &Tensor,
        micro_batches: MicroBatches,
        each: &mut dyn FnMut(Tensor, &Tensor),
    ) -> Result<()> {
        self.enter(x, false)?;
        for micro_batch in micro_batches.collate(&Libtorch, NO_DROPOUT) {
            each(tch::no_grad(|| self.outputs(&micro_batch))?, &micro_batch.targets);
        }
        Ok(())
    }

    /// A pass moves a statistic s to (1 − m)·s + m·(the micro-batch's). The momentum m is the
    /// module's secret, so a pass from 0 and one from elsewhere find it.
    fn refresh_statistics(&mut self, x: &Tensor, micro_batches: MicroBatches) -> Result<()> {
        self.enter(x, true)?;
        let mut collated = micro_batches.collate(&Libtorch, NO_DROPOUT);
        let Some(first) = collated.next() else { return Ok(()) };
        let [near, far] = [0.0, FAR].map(|level| self.statistics_after(level, &first));
        let (mut sums, mut count) = (near?, 1.0);
        let momentum = |(near, far): (&Tensor, Tensor)| 1.0 - (far - near).median() / FAR;
        let momenta: Vec<Tensor> = sums.iter().zip(far?).map(momentum).collect();
        for micro_batch in collated {
            let moved = self.statistics_after(0.0, &micro_batch)?;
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
    fn parameters(&self) -> Vec<NamedParameter> {
        let both = self.parameters.iter().zip(&self.roles);
        NamedParameter::list(
            both.map(|(slot, &role)| (slot.names[0].clone(), slot.value.size(), role)),
        )
    }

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
        self.frozen.iter().for_each(|slot| state.in_place(&slot.names[0], &slot.value));
    }
}

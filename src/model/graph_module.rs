//! A network that is built from a description.

use std::rc::Rc;

use anyhow::Result;
use tch::{Device, Kind, Tensor};

use super::ModuleOptions;
use super::batcher::{Dropouts, MicroBatches, NO_DROPOUT};
use super::frozen_start::FrozenStart;
use super::module::{Module, ModuleInfo, Sum};
use crate::device::precision::{Bf16Support, Precision};
use crate::io::state::State;
use crate::kernels;
use crate::math::hvp;
use crate::math::layout::{NamedParameter, Role};
use crate::math::random::{Purpose, Random};
use crate::nn::graph::{Graph, Network, Norm, Op, Parameter, Statistics};
use crate::nn::pass::{Mode, Pass, Products};
use crate::nn::{Backend, ChannelsLast, Libtorch, MicroBatch};
use crate::task::{EvalOptions, Evaluation, Weights};

/// PyTorch's default for BatchNorm's running statistics.
const MOMENTUM: f64 = 0.1;
const BUFFERS: [&str; 3] = ["running_mean", "running_var", "num_batches_tracked"];

pub(super) struct GraphModule {
    graph: Rc<Graph>,
    backend: Rc<dyn Backend>,
    /// Those of training. Scores and predictions are in full precision.
    products: Products,
    statistics: Vec<Statistics>,
    /// How often they have moved, as a scalar.
    statistics_updates: Tensor,
    /// How often the frozen ones had, before this run.
    frozen_updates: Tensor,
    seed: u64,
    placement: (Kind, Device),
}

impl GraphModule {
    pub fn new(mut graph: Graph, options: ModuleOptions) -> Result<Self> {
        let (placement, seed) = (options.placement(), options.seed);
        let parameters = Vec::from_iter(graph.parameters.iter().map(|one| one.name.clone()));
        let buffers = |norm: &Norm| BUFFERS.map(|own| format!("{}.{own}", norm.name));
        let names = parameters.iter().cloned().chain(graph.norms.iter().flat_map(buffers));
        let frozen = options.frozen(&Vec::from_iter(names), &parameters)?;
        graph.freeze(|name| frozen.choose(name), Random::new(seed, Purpose::Start), placement);
        graph.label_smoothing = options.label_smoothing;
        let faster = kernels::backend(&graph, placement).filter(|_| options.allows_kernels);
        let by_libtorch: Box<dyn Backend> = match options.device {
            Device::Cuda(_) if graph.keeps_images() => Box::new(ChannelsLast),
            _ => Box::new(Libtorch),
        };
        let emulates =
            || options.allows_kernels && Bf16Support::of(options.device) == Bf16Support::None;
        Ok(Self {
            products: match options.precision {
                Precision::F32 => Products::Full,
                Precision::Bf16 if emulates() => Products::EmulatedBf16,
                Precision::Bf16 => Products::Bf16,
            },
            statistics: graph.initial_statistics(placement),
            statistics_updates: Tensor::from(0i64),
            frozen_updates: Tensor::from(0i64),
            backend: faster.unwrap_or(by_libtorch).into(),
            graph: graph.into(),
            seed,
            placement,
        })
    }

    fn dropouts(&self) -> Dropouts<'_> {
        (&self.graph.dropouts, self.placement.0)
    }

    /// Up to the layer at `end`.
    fn forward(
        &self,
        weights: &[Tensor],
        micro_batch: &MicroBatch,
        mode: Mode,
        end: usize,
    ) -> Tensor {
        let (statistics, columns) = (&self.statistics, micro_batch.columns.as_ref());
        let pass = Pass { weights, statistics, mode, products: Products::Full, columns };
        self.backend.forward(
            &self.graph,
            &self.graph.ops[micro_batch.first_op..end],
            &pass,
            &micro_batch.inputs,
        )
    }
}

impl Module for GraphModule {
    fn info(&self) -> ModuleInfo {
        let Graph { activations, ref dropouts, needs_two_samples, .. } = *self.graph;
        let is_transformer = self
            .graph
            .ops
            .iter()
            .any(|op| matches!(op, Op::Positions { .. } | Op::PatchTokens { .. }));
        ModuleInfo {
            activations,
            starts_linear: self.graph.first_linear().is_some(),
            is_transformer,
            is_pretrained: self.graph.is_pretrained,
            has_dropout: !dropouts.is_empty(),
            needs_two_samples,
        }
    }

    fn start(&self) -> Tensor {
        self.graph.initial_point(Random::new(self.seed, Purpose::Start), self.placement)
    }

    fn evaluate(
        &mut self,
        x: &Tensor,
        micro_batches: MicroBatches,
        options: EvalOptions,
    ) -> Result<Evaluation> {
        let (samples, weights) = (micro_batches.batch.size(), &self.graph.views(x));
        let (mut loss, mut gradient, mut share_done) = (Sum::default(), Sum::default(), 0.0);
        let mut shortcut = None;
        for micro_batch in micro_batches.collate(&*self.backend, self.dropouts()) {
            let share = micro_batch.batch.size() as f64 / samples as f64;
            share_done += share;
            // These momenta compound to one move of MOMENTUM toward the micro-batches' mean.
            let momentum = MOMENTUM * share / (1.0 - MOMENTUM + MOMENTUM * share_done);
            let momentum = options.tracks_statistics.then_some(momentum);
            let mode = Mode::Train { masks: &micro_batch.masks, momentum };
            let (statistics, columns) = (&self.statistics, micro_batch.columns.as_ref());
            let pass = Pass { weights, statistics, mode, products: self.products, columns };
            if options.with_gradient {
                let part = self.backend.gradient(&self.graph, x, &pass, &micro_batch, samples);
                loss.add(part.loss);
                gradient.add(part.gradient);
                shortcut = part.shortcut;
            } else {
                let ops = &self.graph.ops[micro_batch.first_op..];
                let outputs = self.backend.forward(&self.graph, ops, &pass, &micro_batch.inputs);
                loss.add(self.backend.loss(&self.graph, &outputs, &micro_batch.targets));
            }
        }
        if options.tracks_statistics && !self.statistics.is_empty() {
            self.statistics_updates += 1;
        }
        Ok(Evaluation { loss: loss.total() / samples as f64, gradient: gradient.0, shortcut })
    }

    fn hvp(
        &mut self,
        x: &Tensor,
        vector: &Tensor,
        micro_batches: MicroBatches,
    ) -> Result<Option<Tensor>> {
        let (samples, mut product) = (micro_batches.batch.size() as f64, Sum::default());
        let leaf = [x.detach().set_requires_grad(true)];
        for micro_batch in micro_batches.collate(&*self.backend, self.dropouts()) {
            let pass = Pass {
                weights: &self.graph.views(&leaf[0]),
                statistics: &self.statistics,
                mode: Mode::Train { masks: &micro_batch.masks, momentum: None },
                products: Products::TwiceDifferentiable,
                columns: micro_batch.columns.as_ref(),
            };
            let outputs = pass
                .forward(&self.graph.ops[micro_batch.first_op..], &micro_batch.inputs.contiguous());
            let loss = Libtorch.loss(&self.graph, &outputs, &micro_batch.targets) / samples;
            let Some(part) = hvp::by_autograd(&loss, &leaf, vector) else { return Ok(None) };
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
        let weights = self.graph.views(x);
        for micro_batch in micro_batches.collate(&*self.backend, NO_DROPOUT) {
            each(
                self.forward(&weights, &micro_batch, Mode::Evaluate, self.graph.ops.len()),
                &micro_batch.targets,
            );
        }
        Ok(())
    }

    fn features(
        &mut self,
        x: &Tensor,
        micro_batches: MicroBatches,
        each: &mut dyn FnMut(Tensor, &Tensor),
    ) -> Result<()> {
        let (weights, head) = (self.graph.views(x), self.graph.ops.len() - 1);
        for micro_batch in micro_batches.collate(&*self.backend, NO_DROPOUT) {
            each(self.forward(&weights, &micro_batch, Mode::Evaluate, head), &micro_batch.targets);
        }
        Ok(())
    }

    fn networks(&self, x: &Tensor) -> Option<Vec<Network>> {
        let statistics = self.statistics.iter().map(Statistics::shallow_clone).collect();
        Some(vec![Network { graph: self.graph.clone(), weights: self.graph.views(x), statistics }])
    }

    fn frozen_start(&self) -> Option<FrozenStart> {
        let (graph, backend, ops) =
            (self.graph.clone(), self.backend.clone(), self.graph.constant_ops());
        graph.ops[..ops].iter().find(|op| op.has_parameters())?;
        // These share their memory with the originals, into which weights are loaded.
        let frozen =
            |one: &Parameter| one.frozen.as_ref().map_or(Tensor::new(), Tensor::shallow_clone);
        let weights = Vec::from_iter(graph.parameters.iter().map(frozen));
        let statistics = Vec::from_iter(self.statistics.iter().map(Statistics::shallow_clone));
        let forward = move |inputs: &Tensor| {
            let (weights, statistics) = (&weights[..], &statistics[..]);
            let pass = Pass {
                weights,
                statistics,
                mode: Mode::Evaluate,
                products: Products::Full,
                columns: None,
            };
            backend.forward(&graph, &graph.ops[..ops], &pass, inputs)
        };
        Some(FrozenStart { ops, forward: Rc::new(forward) })
    }

    fn refresh_statistics(&mut self, x: &Tensor, micro_batches: MicroBatches) -> Result<()> {
        let weights = self.graph.views(x);
        // From the start, since even a momentum of 1 would keep a NaN.
        let both = self.statistics.iter_mut().zip(self.graph.initial_statistics(self.placement));
        both.filter(|(kept, _)| !kept.is_frozen).for_each(|(kept, fresh)| *kept = fresh);
        for (count, micro_batch) in
            (1..).zip(micro_batches.collate(&*self.backend, self.dropouts()))
        {
            let mode =
                Mode::Train { masks: &micro_batch.masks, momentum: Some(1.0 / f64::from(count)) };
            _ = self.forward(&weights, &micro_batch, mode, self.graph.ops.len());
        }
        Ok(())
    }
}

fn assign_roles(ops: &[Op], roles: &mut [Role]) {
    for op in ops {
        match op {
            Op::Linear { weight, .. } | Op::Conv { weight, .. } => roles[*weight] = Role::Matrix,
            Op::Embedding { weight } | Op::Positions { weight } => roles[*weight] = Role::Embedding,
            Op::Linears(parts) => {
                parts.iter().for_each(|&(weight, _)| roles[weight] = Role::Matrix)
            }
            Op::Residual { body, shortcut } => {
                assign_roles(body, roles);
                assign_roles(shortcut, roles);
            }
            Op::Concatenated(body) => assign_roles(body, roles),
            _ => {}
        }
    }
}

impl Weights for GraphModule {
    fn parameters(&self) -> Vec<NamedParameter> {
        let mut roles = vec![Role::Vector; self.graph.parameters.len()];
        assign_roles(&self.graph.ops, &mut roles);
        let all = self.graph.parameters.iter().zip(roles);
        let trained = all.filter(|(one, _)| one.frozen.is_none());
        NamedParameter::list(trained.map(|(one, role)| (one.name.clone(), one.shape.clone(), role)))
    }

    fn state_dict(&self, x: &Tensor) -> Vec<(String, Tensor)> {
        let names = self.graph.parameters.iter().map(|parameter| parameter.name.clone());
        let mut weights = Vec::from_iter(names.zip(self.graph.views(x)));
        for (norm, kept) in self.graph.norms.iter().zip(&self.statistics) {
            let updates =
                if kept.is_frozen { &self.frozen_updates } else { &self.statistics_updates };
            let values = [&kept.mean, &kept.variance, updates].map(Tensor::shallow_clone);
            weights.extend(BUFFERS.iter().map(|own| format!("{}.{own}", norm.name)).zip(values));
        }
        weights
    }

    fn statistics(&self) -> Vec<Tensor> {
        let moving = self.statistics.iter().filter(|kept| !kept.is_frozen);
        moving.flat_map(|kept| [&kept.mean, &kept.variance]).map(Tensor::shallow_clone).collect()
    }

    fn state(&mut self, state: &mut State) {
        state.field("statistics_updates", &mut self.statistics_updates);
        for (norm, kept) in self.graph.norms.iter().zip(&mut self.statistics) {
            state.field(&format!("{}.running_mean", norm.name), &mut kept.mean);
            state.field(&format!("{}.running_var", norm.name), &mut kept.variance);
        }
        for parameter in &self.graph.parameters {
            parameter.frozen.iter().for_each(|value| state.in_place(&parameter.name, value));
        }
    }
}

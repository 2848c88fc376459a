//! Shortcuts for a network that begins with a wide linear layer. On inputs X, with S the loss's
//! gradient in that layer's outputs Z, that of its weights is SᵀX, whose rank is at most the
//! batch's size. With K = XXᵀ, plus 1 for a bias, two things that rules ask need no pass over them:
//!
//! ```text
//! after a step of size s:     Z⁺ = Z − s·KS
//! against another point's S′: ‖Δ gradient‖² = ⟨K, (S − S′)(S − S′)ᵀ⟩
//! ```

use std::cell::OnceCell;
use std::rc::Rc;

use tch::Tensor;

use super::loss;
use super::matmul::dots::gram;
use super::tape::Recorder;
use crate::math::vector_loops::{SAFE_SQUARES, inner_product, plus, squared_distance};
use crate::nn::graph::{Graph, Statistics};
use crate::nn::pass::{Mode, Pass, Products};
use crate::nn::{MicroBatch, Shortcut};
use crate::objective::Batch;

/// Where the first layer ends.
#[derive(Clone, Copy)]
pub(super) struct FirstLayer {
    pub ops: usize,
    /// Its entries in the flat vector.
    entries: i64,
    parameters: usize,
}

impl FirstLayer {
    /// `None` unless the products with K cost clearly less than one with the weights.
    pub fn if_wide(graph: &Graph, batch: &Tensor) -> Option<Self> {
        (batch.dim() != 3 && !graph.has_frozen()).then_some(())?;
        let (first, weight, bias) = graph.first_linear()?;
        let [outputs, inputs] = graph.parameters[weight].shape[..] else { return None };
        let entries = outputs * (inputs + i64::from(bias.is_some()));
        let layer = Self { ops: first + 1, entries, parameters: 1 + usize::from(bias.is_some()) };
        let pays = 2 * batch.size()[0] * (inputs + outputs) <= inputs * outputs;
        (pays && entries < graph.size as i64).then_some(layer)
    }

    fn rest(self, x: &Tensor) -> Tensor {
        x.slice(0, self.entries, None, 1)
    }
}

/// What the latest gradient left behind.
pub(super) struct LowRank {
    pub graph: Rc<Graph>,
    /// A pass needs some, though in training mode it reads none.
    pub statistics: Vec<Statistics>,
    pub layer: FirstLayer,
    pub micro_batch: Rc<MicroBatch>,
    pub x: Tensor,
    pub gradient: Tensor,
    /// Z and S.
    pub outputs: Tensor,
    pub grad_output: Tensor,
    /// K and KS, once they are needed.
    pub products: [OnceCell<Tensor>; 2],
}

impl LowRank {
    /// Whether this is the very `gradient` that was given out for `batch`.
    fn is_of(&self, batch: &Batch, gradient: &Tensor) -> bool {
        self.micro_batch.batch.is_same_as(batch) && self.gradient.is_set_to(gradient)
    }

    fn gram(&self) -> &Tensor {
        let bias = (self.layer.parameters - 1) as f32;
        self.products[0].get_or_init(|| gram(&self.micro_batch.inputs.flatten(1, -1), bias))
    }

    fn pass<'a>(&'a self, weights: &'a [Tensor]) -> Pass<'a> {
        let mode = Mode::Train { masks: &self.micro_batch.masks, momentum: None };
        Pass {
            weights,
            statistics: &self.statistics,
            mode,
            products: Products::Full,
            columns: None,
        }
    }
}

impl Shortcut for LowRank {
    fn loss_after_step(
        &self,
        batch: &Batch,
        x: &Tensor,
        gradient: &Tensor,
        step_size: f64,
    ) -> Option<f64> {
        let Self { graph, layer, .. } = self;
        (self.is_of(batch, gradient) && self.x.is_set_to(x)).then_some(())?;
        let drift = self.products[1].get_or_init(|| self.gram().mm(&self.grad_output).view([-1]));
        let outputs = plus(&self.outputs.view([-1]), -step_size, drift)?.view_as(&self.outputs);
        let rest = plus(&layer.rest(&self.x), -step_size, &layer.rest(&self.gradient))?;
        let weights = graph.views_after(layer.parameters, &rest);
        let (pass, later) = (self.pass(&weights), &graph.ops[layer.ops..]);
        let logits = Recorder::new(&pass, None).forward(later, &outputs, false).0;
        Some(
            loss::with_grad(graph, &logits, &self.micro_batch.targets, 0.0).0 / batch.size() as f64,
        )
    }

    fn gradient_change(&self, batch: &Batch, gradient: &Tensor, other: &Tensor) -> Option<f64> {
        let Self { graph, layer, grad_output, .. } = self;
        let other = self.is_of(batch, gradient).then(|| other.detach().contiguous())?;
        let (weights, (first, later)) = (graph.views(&other), graph.ops.split_at(layer.ops));
        let (pass, rest) = (self.pass(&weights), layer.rest(&other).empty_like());
        let outputs = Recorder::new(&pass, None).forward(first, &self.micro_batch.inputs, false).0;
        let grads = graph.views_after(layer.parameters, &rest);
        let (logits, tape) = Recorder::new(&pass, Some(&grads)).forward(later, &outputs, true);
        let share = 1.0 / batch.size() as f64;
        let there =
            tape.backward(loss::with_grad(graph, &logits, &self.micro_batch.targets, share).1)?;
        let change = plus(&there.reshape([-1]), -1.0, &grad_output.view([-1]))?.view_as(&there);
        let of_first = inner_product(&gram(&change, 0.0).view([-1]), &self.gram().view([-1]))?;
        let of_rest = squared_distance(&rest, &layer.rest(&self.gradient))?.sqrt();
        let squared = of_first + of_rest.powi(2);
        SAFE_SQUARES.contains(&squared).then(|| squared.sqrt())
    }
}

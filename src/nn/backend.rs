//! Who computes a graph: libtorch, or something faster that gives the same up to rounding.

use std::rc::Rc;

use tch::{Kind, Tensor};

use super::dropout::{self, Dropout};
use super::graph::{Graph, Op};
use super::images::{Crops, StoredImages};
use super::loss;
use super::pass::Pass;
use crate::math::flat;
use crate::objective::Batch;

/// Samples as a network takes them, on its device.
pub(crate) struct MicroBatch {
    pub batch: Batch,
    pub inputs: Tensor,
    /// The layers before this one have been applied to the inputs already.
    pub first_op: usize,
    /// As in [`Pass`].
    pub columns: Option<Tensor>,
    /// Class indices, or values in the inputs' dtype.
    pub targets: Tensor,
    /// One for each dropout layer.
    pub masks: Vec<Tensor>,
}

/// A micro-batch's summed loss, and its part of the gradient of the whole batch's mean.
pub(crate) struct Gradient {
    pub loss: Tensor,
    pub gradient: Tensor,
    pub shortcut: Option<Box<dyn Shortcut>>,
}

/// The defaults are libtorch's ways.
pub(crate) trait Backend {
    /// As [`StoredImages::select`], in any memory format.
    fn images(&self, images: &StoredImages, rows: &Tensor, crops: Option<Crops>) -> Tensor {
        images.select(rows, crops)
    }

    fn dropout_masks(&self, layers: &[Dropout], keys: &Tensor, kind: Kind) -> Vec<Tensor> {
        dropout::masks(layers, keys, kind)
    }

    /// Through some of a graph's layers.
    fn forward(&self, _: &Graph, ops: &[Op], pass: &Pass, inputs: &Tensor) -> Tensor {
        pass.forward(ops, inputs)
    }

    fn loss(&self, graph: &Graph, outputs: &Tensor, targets: &Tensor) -> Tensor {
        loss::summed(outputs, targets, graph.label_smoothing)
    }

    /// A forward and a backward pass, on part of a batch of `samples`. `_x` is the flat weights.
    fn gradient(
        &self,
        graph: &Rc<Graph>,
        _x: &Tensor,
        pass: &Pass,
        micro_batch: &Rc<MicroBatch>,
        samples: usize,
    ) -> Gradient {
        let is_trained = |index: usize| graph.parameters[index].frozen.is_none();
        let track =
            |(index, view): (_, &Tensor)| view.detach().set_requires_grad(is_trained(index));
        let weights = &Vec::from_iter(pass.weights.iter().enumerate().map(track));
        let trained = weights.iter().filter(|weight| weight.requires_grad());
        let trained = Vec::from_iter(trained.map(Tensor::shallow_clone));
        let outputs = self.forward(
            graph,
            &graph.ops[micro_batch.first_op..],
            &Pass { weights, ..*pass },
            &micro_batch.inputs,
        );
        let loss = self.loss(graph, &outputs, &micro_batch.targets);
        let grads = Tensor::run_backward(&[&loss / samples as f64], &trained, false, false);
        let gradient = flat::flatten_grads(grads, &trained);
        Gradient { loss: loss.detach(), gradient, shortcut: None }
    }
}

pub(crate) struct Libtorch;

impl Backend for Libtorch {}

/// The same on images that lie channels-last, which a GPU's tensor cores take without transposing.
pub(crate) struct ChannelsLast;

impl Backend for ChannelsLast {
    fn images(&self, images: &StoredImages, rows: &Tensor, crops: Option<Crops>) -> Tensor {
        images.select(rows, crops).permute([0, 2, 3, 1]).contiguous().permute([0, 3, 1, 2])
    }
}

/// Quick answers, from what a gradient left behind, to the methods of the same names in
/// [`Objective`](crate::Objective). They are `None` for any other batch, point or gradient.
pub(crate) trait Shortcut {
    fn loss_after_step(
        &self,
        batch: &Batch,
        x: &Tensor,
        gradient: &Tensor,
        step_size: f64,
    ) -> Option<f64>;

    fn gradient_change(&self, batch: &Batch, gradient: &Tensor, other: &Tensor) -> Option<f64>;
}

//! Who computes a graph: libtorch, or something faster that gives the same up to rounding.

use std::rc::Rc;

use tch::Tensor;

use super::graph::Graph;
use super::images::StoredImages;
use super::pass::Pass;
use super::{flat, loss};
use crate::batch::Batch;

/// Inputs, and their targets: class indices, or values in the inputs' dtype.
pub(crate) type Labelled = (Tensor, Tensor);

/// A micro-batch's summed loss, and its part of the gradient of the whole batch's mean.
pub(crate) struct Gradient {
    pub loss: Tensor,
    pub gradient: Tensor,
    pub shortcut: Option<Box<dyn Shortcut>>,
}

/// The defaults are libtorch's ways.
pub(crate) trait Backend {
    /// As [`StoredImages::select`], in any memory format.
    fn images(
        &self,
        images: &StoredImages,
        rows: &Tensor,
        batch: &Batch,
        augments: bool,
    ) -> Tensor {
        images.select(rows, batch, augments)
    }

    fn forward(&self, graph: &Graph, pass: &Pass, inputs: &Tensor) -> Tensor {
        pass.forward(&graph.ops, inputs)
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
        (inputs, targets): Labelled,
        samples: usize,
    ) -> Gradient {
        let is_trained = |index: usize| graph.parameters[index].frozen.is_none();
        let track =
            |(index, view): (_, &Tensor)| view.detach().set_requires_grad(is_trained(index));
        let weights = &Vec::from_iter(pass.weights.iter().enumerate().map(track));
        let trained = weights.iter().filter(|weight| weight.requires_grad());
        let trained = Vec::from_iter(trained.map(Tensor::shallow_clone));
        let outputs = self.forward(graph, &Pass { weights, ..*pass }, &inputs);
        let loss = self.loss(graph, &outputs, &targets);
        let grads = Tensor::run_backward(&[&loss / samples as f64], &trained, false, false);
        let gradient = flat::flatten_grads(grads, &trained);
        Gradient { loss: loss.detach(), gradient, shortcut: None }
    }
}

pub(crate) struct Libtorch;

impl Backend for Libtorch {}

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

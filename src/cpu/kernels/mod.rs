//! Our own float32 kernels, as a [`Backend`] for the ordinary layers.

mod attention;
mod batch_norm;
mod images;
mod layer;
mod layer_norm;
mod linear;
mod loss;
mod low_rank;
mod matmul;
mod pooled_conv;
mod relu;
mod tape;
#[cfg(test)]
mod tests;
mod winograd;

use std::rc::Rc;

use tch::{Device, Kind, Tensor};

use self::low_rank::{FirstLayer, LowRank};
use self::tape::Recorder;
use crate::batch::Batch;
use crate::nn::graph::{Graph, Op};
use crate::nn::images::StoredImages;
use crate::nn::pass::{Mode, Pass};
use crate::nn::{Backend, Gradient, Labelled};

struct Kernels {
    /// Not for images that are flattened at once.
    is_channels_last: bool,
}

/// `None` where libtorch does as well.
pub(crate) fn backend(graph: &Graph, placement: (Kind, Device)) -> Option<Box<dyn Backend>> {
    let is_channels_last = !matches!(graph.ops[0], Op::Flatten | Op::Linear { .. });
    let is_suited = placement == (Kind::Float, Device::Cpu) && super::suits_kernels();
    is_suited.then(|| Box::new(Kernels { is_channels_last }) as _)
}

impl Backend for Kernels {
    fn images(
        &self,
        images: &StoredImages,
        rows: &Tensor,
        batch: &Batch,
        augments: bool,
    ) -> Tensor {
        match images.pixels.kind() {
            Kind::Uint8 => images::select(images, batch, augments, self.is_channels_last),
            _ => images.select(rows, batch, augments),
        }
    }

    fn forward(&self, graph: &Graph, pass: &Pass, inputs: &Tensor) -> Tensor {
        Recorder::new(pass, None).forward(&graph.ops, inputs, false).0
    }

    fn loss(&self, graph: &Graph, outputs: &Tensor, targets: &Tensor) -> Tensor {
        Tensor::from(loss::with_grad(graph, outputs, targets, 0.0).0)
    }

    fn gradient(
        &self,
        graph: &Rc<Graph>,
        x: &Tensor,
        pass: &Pass,
        (inputs, targets): Labelled,
        samples: usize,
    ) -> Gradient {
        let gradient = x.empty_like();
        let grads = graph.grad_views(&gradient);
        let recorder = Recorder::new(pass, Some(&grads));
        let wide = match pass.mode {
            Mode::Train { batch, .. } if batch.size() == samples => {
                FirstLayer::if_wide(graph, &inputs).zip(Some(batch))
            }
            _ => None,
        };
        // Frozen layers at the start need no backward pass.
        let frozen =
            graph.ops.iter().take_while(|op| graph.has_frozen() && !graph.trains(op)).count();
        let inputs = Recorder::new(pass, None).forward(&graph.ops[..frozen], &inputs, false).0;
        let (first, later) = graph.ops[frozen..].split_at(wide.map_or(0, |(layer, _)| layer.ops));
        let (outputs, first_tape) = recorder.forward(first, &inputs, false);
        let (logits, later_tape) = recorder.forward(later, &outputs, wide.is_some());
        let (loss, grad_logits) = loss::with_grad(graph, &logits, &targets, 1.0 / samples as f64);
        let shortcut = wide.zip(later_tape.backward(grad_logits)).map(|((layer, batch), grad)| {
            first_tape.backward(grad.shallow_clone());
            Box::new(LowRank {
                graph: graph.clone(),
                statistics: graph.initial_statistics((Kind::Float, Device::Cpu)),
                layer,
                batch: batch.clone(),
                x: x.shallow_clone(),
                gradient: gradient.shallow_clone(),
                inputs,
                targets,
                outputs,
                grad_output: grad.contiguous(),
                products: Default::default(),
            }) as _
        });
        Gradient { loss: Tensor::from(loss), gradient, shortcut }
    }
}

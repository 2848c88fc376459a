//! Our own CPU kernels, as a [`Backend`] for the ordinary layers.
//!
//! | Layers | When | What is saved |
//! |---|---|---|
//! | linear, 1×1 convolution | much of the input or gradient is one value | the products with a ReLU's zeros or an image's background |
//! | the same, otherwise | on AMD's processors with AVX-512 | half the time, since sgemm keeps to AVX2 there |
//! | linear | a small batch, or few outputs | sgemm's copy of the weights |
//! | a first linear layer | much wider than the batch; no decay, freezing or micro-batches | passes over its weights in a search: see `low_rank` |
//! | 3×3 convolution | stride 1, padding 1, channels a multiple of 8 from 16 up | three quarters of the multiplications, by Winograd's F(4×4, 3×3) |
//! | 3×3 or 5×5 convolution, ReLU, 2×2 max-pool | stride 1, at most 32 channels in and 64 out | in the backward pass, all but each pool's winner |
//! | BatchNorm with a residual sum, a ReLU or a GELU; those alone; LayerNorm; dropout; a max-pool of 16 channels or more | always | passes over memory |
//! | a 1×1 convolution and its BatchNorm | in evaluation, on many pixels | the BatchNorm's pass |
//! | attention | at most 512 positions | copies, and if causal, nearly half the multiplications |
//! | frozen layers | before the first that trains | their backward pass |
//!
//! A product is ours or libtorch's by the processor, the shapes and a sample of the values. On
//! Intel's processors with AVX-512, more of the linear layers are faster in libtorch, and so is a
//! 1×1 convolution of 64 channels or more. In bfloat16 all products are libtorch's, and a
//! network with BatchNorm keeps our kernels for that, ReLU, GELU and residual sums.

mod activation;
mod attention;
mod batch_norm;
mod dropout;
mod gelu;
mod images;
mod layer;
mod layer_norm;
mod linear;
mod loss;
mod low_rank;
mod matmul;
mod max_pool;
mod pooled_conv;
mod relu;
mod softmax;
mod tape;
#[cfg(test)]
mod tests;
mod winograd;

use std::rc::Rc;

use tch::{Device, Kind, Tensor};

use self::low_rank::{FirstLayer, LowRank};
use self::tape::Recorder;
use crate::device::{features, threads};
use crate::nn::dropout::Dropout;
use crate::nn::graph::{Graph, Op};
use crate::nn::images::{Crops, StoredImages};
use crate::nn::pass::{Pass, Products};
use crate::nn::{Backend, Gradient, Libtorch, MicroBatch};

struct Kernels {
    is_channels_last: bool,
}

/// Whether this is the kind of machine that the kernels were tuned and measured on.
pub(crate) fn suit_this_machine() -> bool {
    features::has_avx2() && threads::has_openmp()
}

/// `None` where libtorch does as well.
pub(crate) fn backend(graph: &Graph, placement: (Kind, Device)) -> Option<Box<dyn Backend>> {
    let is_channels_last = graph.keeps_images();
    let is_suited = placement == (Kind::Float, Device::Cpu) && suit_this_machine();
    is_suited.then(|| Box::new(Kernels { is_channels_last }) as _)
}

/// In bfloat16 the products are libtorch's, which leaves our tape something to gain only by BatchNorm.
fn suits_tape(graph: &Graph, pass: &Pass) -> bool {
    pass.products == Products::Full || !graph.norms.is_empty()
}

impl Backend for Kernels {
    fn images(&self, images: &StoredImages, rows: &Tensor, crops: Option<Crops>) -> Tensor {
        match images.pixels.kind() {
            Kind::Uint8 => images::select(images, rows, crops, self.is_channels_last),
            _ => images.select(rows, crops),
        }
    }

    fn dropout_masks(&self, layers: &[Dropout], keys: &Tensor, _: Kind) -> Vec<Tensor> {
        (0..).zip(layers).map(|(index, &layer)| dropout::mask(layer, &keys.get(index))).collect()
    }

    fn forward(&self, graph: &Graph, ops: &[Op], pass: &Pass, inputs: &Tensor) -> Tensor {
        if !suits_tape(graph, pass) {
            return Libtorch.forward(graph, ops, pass, inputs);
        }
        Recorder::new(pass, None).forward(ops, inputs, false).0
    }

    fn loss(&self, graph: &Graph, outputs: &Tensor, targets: &Tensor) -> Tensor {
        Tensor::from(loss::with_grad(graph, outputs, targets, 0.0).0)
    }

    fn gradient(
        &self,
        graph: &Rc<Graph>,
        x: &Tensor,
        pass: &Pass,
        micro_batch: &Rc<MicroBatch>,
        samples: usize,
    ) -> Gradient {
        if !suits_tape(graph, pass) {
            return Libtorch.gradient(graph, x, pass, micro_batch, samples);
        }
        let gradient = x.empty_like();
        let grads = graph.grad_views(&gradient);
        let recorder = Recorder::new(pass, Some(&grads));
        let MicroBatch { batch, inputs, targets, first_op, .. } = &**micro_batch;
        let may_shorten =
            batch.size() == samples && pass.products == Products::Full && pass.columns.is_none();
        let wide = FirstLayer::if_wide(graph, inputs).filter(|_| may_shorten);
        // Frozen layers at the start need no backward pass.
        let frozen =
            graph.ops.iter().take_while(|op| graph.has_frozen() && !graph.trains(op)).count();
        let inputs =
            Recorder::new(pass, None).forward(&graph.ops[*first_op..frozen], inputs, false).0;
        let (first, later) = graph.ops[frozen..].split_at(wide.map_or(0, |layer| layer.ops));
        let (outputs, first_tape) = recorder.forward(first, &inputs, false);
        let (logits, later_tape) = recorder.forward(later, &outputs, wide.is_some());
        let (loss, grad_logits) = loss::with_grad(graph, &logits, targets, 1.0 / samples as f64);
        let shortcut = wide.zip(later_tape.backward(grad_logits)).map(|(layer, grad)| {
            first_tape.backward(grad.shallow_clone());
            Box::new(LowRank {
                graph: graph.clone(),
                statistics: graph.initial_statistics((Kind::Float, Device::Cpu)),
                layer,
                micro_batch: micro_batch.clone(),
                x: x.shallow_clone(),
                gradient: gradient.shallow_clone(),
                outputs,
                grad_output: grad.contiguous(),
                products: Default::default(),
            }) as _
        });
        Gradient { loss: Tensor::from(loss), gradient, shortcut }
    }
}

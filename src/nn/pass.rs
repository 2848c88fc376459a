//! A graph's layers as libtorch computes them.

use tch::{Device, Kind, Tensor};

use super::graph::{NORM_EPSILON, Op, Statistics, Window};

#[derive(Clone, Copy)]
pub(crate) enum Mode<'a> {
    /// With a `momentum`, the running statistics move that far toward the batch's.
    Train {
        /// One for each dropout layer.
        masks: &'a [Tensor],
        momentum: Option<f64>,
    },
    Evaluate,
}

/// How linear layers, convolutions and attention are computed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Products {
    /// In the weights' dtype.
    Full,
    /// The same, without the fused operators that have no second derivative.
    TwiceDifferentiable,
    /// As under `torch.autocast`, so that the activations after them are bfloat16 too.
    Bf16,
    /// The same numbers by float32 products, where libtorch's bfloat16 ones would be far slower.
    EmulatedBf16,
}

impl Products {
    fn operand(self, x: &Tensor) -> Tensor {
        match self {
            Self::Full | Self::TwiceDifferentiable => x.shallow_clone(),
            Self::Bf16 => x.to_kind(Kind::BFloat16),
            Self::EmulatedBf16 => x.to_kind(Kind::BFloat16).to_kind(Kind::Float),
        }
    }

    fn result(self, x: Tensor) -> Tensor {
        if self == Self::EmulatedBf16 { x.to_kind(Kind::BFloat16) } else { x }
    }
}

/// One forward pass.
pub(crate) struct Pass<'a> {
    pub weights: &'a [Tensor],
    pub statistics: &'a [Statistics],
    pub mode: Mode<'a>,
    pub products: Products,
    /// If the first layer is linear and gets only some of its inputs, their places. The others are 0.
    pub columns: Option<&'a Tensor>,
}

impl Pass<'_> {
    pub fn forward(&self, ops: &[Op], input: &Tensor) -> Tensor {
        ops.iter().fold(input.shallow_clone(), |x, op| self.apply(op, x))
    }

    pub fn apply(&self, op: &Op, x: Tensor) -> Tensor {
        let Self { weights, products, .. } = *self;
        let operand = |index: usize| products.operand(&weights[index]);
        match *op {
            Op::Linear { weight, bias } => {
                let x = if x.dim() == 4 { x.flatten(1, -1) } else { x };
                let weight = match self.columns.filter(|_| weight == 0) {
                    Some(columns) => products.operand(&weights[0].index_select(1, columns)),
                    None => operand(weight),
                };
                products.result(products.operand(&x).linear(&weight, bias.map(operand)))
            }
            Op::Conv { weight, bias, window } => products.result(conv(
                &products.operand(&x),
                &operand(weight),
                bias.map(operand),
                window,
            )),
            Op::BatchNorm { weight, bias, norm } => {
                self.batch_norm(&x, &weights[weight], &weights[bias], &self.statistics[norm])
            }
            Op::LayerNorm { weight, bias, epsilon } => {
                let (weight, bias) = (&weights[weight], &weights[bias]);
                let x = x.to_kind(weight.kind());
                x.layer_norm(weight.size(), Some(weight), Some(bias), epsilon, true)
            }
            Op::Linears(ref parts) => {
                let weight = Tensor::cat(
                    &Vec::from_iter(parts.iter().map(|&(weight, _)| operand(weight))),
                    0,
                );
                let biases: Option<Vec<_>> =
                    parts.iter().map(|(_, bias)| bias.map(operand)).collect();
                products.result(
                    products.operand(&x).linear(&weight, biases.map(|all| Tensor::cat(&all, 0))),
                )
            }
            Op::Scale { weight } => x * &weights[weight],
            Op::PatchTokens { class_token, positions } => {
                patch_tokens(&x, &weights[class_token], &weights[positions])
            }
            Op::Colour { factor, shift } => {
                let channel = |at: usize| &x * factor[at] + shift[at];
                Tensor::cat(&[0, 1, 2].map(channel), 1)
            }
            Op::Resize { size, is_bicubic: true } => {
                x.internal_upsample_bicubic2d_aa(size, false, None, None)
            }
            Op::Resize { size, .. } => x.internal_upsample_bilinear2d_aa(size, false, None, None),
            Op::Embedding { weight } => Tensor::embedding(&weights[weight], &x, -1, false, false),
            Op::Positions { weight } => x + &weights[weight],
            Op::Attention { heads, is_causal } => {
                products.result(attention(&products.operand(&x), heads as i64, is_causal, products))
            }
            Op::MaxPool(Window { kernel, stride, padding }) => {
                x.max_pool2d(kernel, stride, padding, [1, 1], false)
            }
            Op::AvgPool(Window { kernel, stride, padding }) => {
                x.avg_pool2d(kernel, stride, padding, false, true, None)
            }
            Op::GlobalAvgPool => x.adaptive_avg_pool2d([1, 1]),
            Op::PixelsInARow => x.flatten(2, -1).transpose(1, 2),
            Op::MeanOfSteps => x.mean_dim(1, false, None),
            Op::ClassToken { with_mean: false } => x.select(1, 0),
            Op::ClassToken { with_mean: true } => {
                Tensor::cat(&[x.select(1, 0), x.slice(1, 1, None, 1).mean_dim(1, false, None)], 1)
            }
            Op::Dropout(index) => match (self.mode, index) {
                (Mode::Train { masks, .. }, Some(index)) => {
                    (&x * masks[index].view_as(&x)).to_kind(x.kind())
                }
                _ => x,
            },
            Op::Relu => x.relu(),
            Op::LeakyRelu => x.leaky_relu(),
            Op::Elu => x.elu(),
            Op::Gelu => x.gelu("none"),
            Op::Silu => x.silu(),
            Op::Sigmoid => x.sigmoid(),
            Op::Tanh => x.tanh(),
            Op::Flatten => x.flatten(1, -1),
            Op::Residual { ref body, ref shortcut } => {
                self.forward(body, &x) + self.forward(shortcut, &x)
            }
            Op::Concatenated(ref body) => Tensor::cat(&[&x, &self.forward(body, &x)], 1),
        }
    }

    /// That of the BatchNorm with these statistics.
    pub fn mode_for(&self, kept: &Statistics) -> Mode<'_> {
        if kept.is_frozen { Mode::Evaluate } else { self.mode }
    }

    fn batch_norm(&self, x: &Tensor, weight: &Tensor, bias: &Tensor, kept: &Statistics) -> Tensor {
        let (is_training, momentum) = match self.mode_for(kept) {
            Mode::Train { momentum, .. } => (true, momentum),
            Mode::Evaluate => (false, Some(0.0)),
        };
        let (mean, variance) = momentum.map(|_| (&kept.mean, &kept.variance)).unzip();
        let (weight, bias, momentum) = (Some(weight), Some(bias), momentum.unwrap_or(0.0));
        x.batch_norm(weight, bias, mean, variance, is_training, momentum, NORM_EPSILON, true)
    }
}

fn conv(x: &Tensor, weight: &Tensor, bias: Option<Tensor>, window: Window) -> Tensor {
    let Window { kernel, stride, padding } = window;
    // With fewer channels than a vector has lanes, oneDNN's backward pass of a strided 1×1
    // convolution writes out of bounds on channels-last images. So it gets no stride.
    let skips_pixels = (kernel, padding) == ([1; 2], [0; 2]) && stride != [1; 2];
    if skips_pixels && x.size()[1] < 16 && x.device() == Device::Cpu {
        let seen = x.slice(2, 0, None, stride[0]).slice(3, 0, None, stride[1]);
        return seen.conv2d(weight, bias, [1, 1], padding, [1, 1], 1);
    }
    x.conv2d(weight, bias, stride, padding, [1, 1], 1)
}

fn patch_tokens(patches: &Tensor, class_token: &Tensor, positions: &Tensor) -> Tensor {
    let (shape, side) = (patches.size(), (positions.size()[1] - 1).isqrt());
    let mut grid = positions.slice(1, 1, None, 1).transpose(1, 2).unflatten(2, [side, side]);
    if shape[2..] != [side; 2] {
        grid = grid.upsample_bicubic2d(&shape[2..], false, None, None);
    }
    let first = (class_token + positions.narrow(1, 0, 1)).expand([shape[0], -1, -1], false);
    Tensor::cat(&[first, (patches + grid).flatten(2, -1).transpose(1, 2)], 1)
}

fn attention(x: &Tensor, heads: i64, is_causal: bool, products: Products) -> Tensor {
    let parts = x.unflatten(-1, [3, heads, -1]).unbind(2);
    let [query, key, value] = [0, 1, 2].map(|part| parts[part].transpose(1, 2));
    let (q, k, v, mask) = (&query, &key, &value, None::<&Tensor>);
    let mixed = if products == Products::TwiceDifferentiable {
        let by_formula = Tensor::internal_scaled_dot_product_attention_math;
        by_formula(q, k, v, mask, 0.0, is_causal, mask, None, false).0
    } else {
        Tensor::scaled_dot_product_attention(q, k, v, mask, 0.0, is_causal, None, false)
    };
    mixed.transpose(1, 2).flatten(2, -1)
}

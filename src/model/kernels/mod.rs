//! Our own float32 kernels for the CPU, behind the ordinary layers.
//!
//! `tch` can't add a function to autograd, so this keeps its own tape: each layer gives its output
//! and a closure for the way back. A layer with no kernel here runs in libtorch, under autograd.
//! Images keep PyTorch's logical shape, and lie channels-last in memory.

mod batch_norm;
mod dots;
mod linear;
mod loss;
mod pooled_conv;
mod product;
mod relu;
mod sparse;
#[cfg(test)]
mod tests;
mod winograd;

use tch::Tensor;

pub(super) use self::dots::gram;
pub(super) use self::loss::cross_entropy;
use super::network::{Mode, Op, Pass};

/// Takes the loss's slope in a layer's output, writes the layer's part of the gradient, and gives
/// the slope in its input if that is wanted.
type Back<'a> = Box<dyn FnOnce(Tensor) -> Option<Tensor> + 'a>;

/// A weight and its bias.
struct Affine<'a> {
    weight: &'a Tensor,
    bias: Option<&'a Tensor>,
}

/// What a layer's way back must give.
struct Wanted<'a> {
    /// Where the gradient of its parameters goes.
    gradient: Affine<'a>,
    input_slope: bool,
}

pub(super) struct Tape<'a> {
    pass: &'a Pass<'a>,
    /// A view of the flat gradient for each parameter, or `None` for a pass with no way back.
    gradient: Option<&'a [Tensor]>,
}

/// The layers' ways back, in the order they ran.
pub(super) struct Way<'a>(Vec<Back<'a>>);

impl Way<'_> {
    /// It stops at the first layer with parameters, unless the input's slope was asked for.
    pub fn go_back(self, slope: Tensor) -> Option<Tensor> {
        self.0.into_iter().rev().try_fold(slope, |slope, back| back(slope))
    }
}

impl<'a> Tape<'a> {
    pub fn new(pass: &'a Pass<'a>, gradient: Option<&'a [Tensor]>) -> Self {
        Self { pass, gradient }
    }

    pub fn run(&self, mut ops: &[Op], input: &Tensor, mut input_slope: bool) -> (Tensor, Way<'a>) {
        let (mut x, mut way) = (input.shallow_clone(), Vec::new());
        while let [first, ..] = ops {
            let (taken, (output, back)) = self.next(ops, &x, input_slope);
            input_slope |= first.has_parameters();
            way.extend(back.filter(|_| input_slope));
            (x, ops) = (output, &ops[taken..]);
        }
        (x, Way(way))
    }

    /// Runs the first layer and any that fuse with it, and says how many that was.
    fn next(&self, ops: &[Op], x: &Tensor, input_slope: bool) -> (usize, Layer<'a>) {
        let relu = matches!(ops.get(1), Some(Op::Relu));
        let with_relu = 1 + usize::from(relu);
        let affine = |weight: usize, bias: Option<usize>| {
            let of =
                |all: &'a [Tensor]| Affine { weight: &all[weight], bias: bias.map(|b| &all[b]) };
            let wanted = self.gradient.map(|all| Wanted { gradient: of(all), input_slope });
            (of(self.pass.weights), wanted)
        };
        match ops[0] {
            Op::Linear { weight, bias } => {
                let (layer, wanted) = affine(weight, bias);
                (with_relu, linear::linear(x, layer, relu, wanted))
            }
            Op::Conv { weight, bias, window } => {
                let (layer, wanted) = affine(weight, bias);
                if pooled_conv::suits(layer.weight, window, &ops[1..]) {
                    (3, pooled_conv::run(x, layer, window, wanted))
                } else if winograd::suits(x, layer.weight, window) {
                    (1, winograd::run(x, layer, wanted))
                } else if window.is_pointwise() && linear::beats_libtorchs_conv(layer.weight) {
                    (with_relu, linear::pointwise_conv(x, layer, relu, wanted))
                } else {
                    (1, self.in_libtorch(&ops[0], &channels_first(&channels_last(x)), input_slope))
                }
            }
            Op::BatchNorm { weight, bias, norm } => {
                let (layer, wanted) = affine(weight, Some(bias));
                let (kept, mode) = (&self.pass.statistics[norm], self.pass.mode);
                debug_assert!(wanted.is_none() || matches!(mode, Mode::Train { .. }));
                (with_relu, batch_norm::run(x, layer, (kept, mode), relu, wanted))
            }
            Op::Relu => {
                let output = relu::forward(&channels_last(x));
                (
                    1,
                    self.layer(channels_first(&output), move |slope| {
                        Some(channels_first(&relu::back(&channels_last(&slope), &output)))
                    }),
                )
            }
            Op::Flatten => {
                let shape = x.size();
                (1, self.layer(x.flatten(1, -1), move |slope| Some(slope.reshape(shape))))
            }
            Op::Residual { ref body, ref shortcut } => {
                (with_relu, self.residual([body, shortcut], x, relu))
            }
            Op::Concatenated(ref body) => (1, self.concatenated(body, x)),
            _ => (1, self.in_libtorch(&ops[0], x, input_slope)),
        }
    }

    fn layer(&self, output: Tensor, back: impl FnOnce(Tensor) -> Option<Tensor> + 'a) -> Layer<'a> {
        (output, self.gradient.map(|_| Box::new(back) as Back))
    }

    fn residual(&self, branches: [&[Op]; 2], x: &Tensor, relu: bool) -> Layer<'a> {
        let [(body, body_way), (shortcut, shortcut_way)] = branches.map(|b| self.run(b, x, true));
        let sum = relu::sum(&channels_last(&body), &channels_last(&shortcut), relu);
        let output = channels_first(&sum);
        self.layer(output, move |slope| {
            let slope = if relu {
                channels_first(&relu::back(&channels_last(&slope), &sum))
            } else {
                slope
            };
            drop(sum);
            Some(body_way.go_back(slope.shallow_clone())? + shortcut_way.go_back(slope)?)
        })
    }

    fn concatenated(&self, body: &[Op], x: &Tensor) -> Layer<'a> {
        let (added, way) = self.run(body, x, true);
        let channels = [x.size()[1], added.size()[1]];
        let output = Tensor::cat(&[channels_last(x), channels_last(&added)], -1);
        self.layer(channels_first(&output), move |slope| {
            let parts = slope.split_with_sizes(channels, 1);
            Some(way.go_back(parts[1].shallow_clone())? + &parts[0])
        })
    }

    fn in_libtorch(&self, op: &Op, x: &Tensor, input_slope: bool) -> Layer<'a> {
        let Some(gradient) = self.gradient else {
            return (self.pass.apply(op, x.shallow_clone()), None);
        };
        let own = op.own_parameters();
        let mut weights = Vec::from_iter(self.pass.weights.iter().map(Tensor::shallow_clone));
        own.iter()
            .for_each(|&index| weights[index] = weights[index].detach().set_requires_grad(true));
        let x = x.detach().set_requires_grad(input_slope);
        let output = Pass { weights: &weights, ..*self.pass }.apply(op, x.shallow_clone());
        let mut leaves = Vec::from_iter(own.iter().map(|&index| weights[index].shallow_clone()));
        leaves.extend(input_slope.then_some(x));
        self.layer(output.detach(), move |slope| {
            // `tch` starts autograd only from a sum, so the slope comes in as its weights.
            let [output, slope] = [&output, &slope].map(|each| channels_last(each).view([-1]));
            let start = output.dot(&slope);
            let mut slopes = Tensor::run_backward(&[start], &leaves, false, false).into_iter();
            for (index, slope) in own.into_iter().zip(slopes.by_ref()) {
                gradient[index].shallow_clone().copy_(&slope);
            }
            slopes.next()
        })
    }
}

/// A layer's output, and its way back if a gradient is wanted.
type Layer<'a> = (Tensor, Option<Back<'a>>);

/// `[samples, height, width, channels]`, contiguous. Features pass as they are.
fn channels_last(x: &Tensor) -> Tensor {
    if x.dim() == 2 { x.contiguous() } else { x.permute([0, 2, 3, 1]).contiguous() }
}

/// The view that undoes [`channels_last`].
fn channels_first(x: &Tensor) -> Tensor {
    if x.dim() == 2 { x.shallow_clone() } else { x.permute([0, 3, 1, 2]) }
}

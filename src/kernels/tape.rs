//! Runs a graph's layers, each by its kernel.
//!
//! `tch` can't add a function to autograd, so this keeps its own tape: each layer gives its output
//! and a closure for its backward pass. A layer with no kernel runs in libtorch, under autograd.

use tch::Tensor;

use super::batch_norm::Ending;
use super::gelu::{gelu, slope};
use super::layer::{Affine, Backward, Grads, Output, channels_first, channels_last};
use super::{attention, batch_norm, layer_norm, linear, max_pool, pooled_conv, relu, winograd};
use crate::nn::graph::{NORM_EPSILON, Op, Statistics};
use crate::nn::pass::{Mode, Pass, Products};

pub(super) struct Recorder<'a> {
    pass: &'a Pass<'a>,
    /// A view of the flat gradient for each parameter, or `None` if no backward pass follows.
    gradient: Option<&'a [Tensor]>,
}

/// The layers' backward passes, in the order that the layers ran.
pub(super) struct Tape<'a>(Vec<Backward<'a>>);

impl Tape<'_> {
    /// It stops at the first layer with parameters, unless the input's gradient was asked for.
    pub fn backward(self, grad_output: Tensor) -> Option<Tensor> {
        self.0.into_iter().rev().try_fold(grad_output, |grad, backward| backward(grad))
    }
}

impl<'a> Recorder<'a> {
    pub fn new(pass: &'a Pass<'a>, gradient: Option<&'a [Tensor]>) -> Self {
        Self { pass, gradient }
    }

    pub fn forward(
        &self,
        mut ops: &[Op],
        input: &Tensor,
        mut needs_input_grad: bool,
    ) -> (Tensor, Tape<'a>) {
        let (mut x, mut tape) = (input.shallow_clone(), Vec::new());
        while let [first, ..] = ops {
            let (taken, (output, backward)) = self.next(ops, &x, needs_input_grad);
            needs_input_grad |= first.has_parameters();
            tape.extend(backward.filter(|_| needs_input_grad));
            (x, ops) = (output, &ops[taken..]);
        }
        (x, Tape(tape))
    }

    /// Runs the first layer and any that fuse with it, and says how many that was.
    fn next(&self, ops: &[Op], x: &Tensor, needs_input_grad: bool) -> (usize, Output<'a>) {
        let relu = matches!(ops.get(1), Some(Op::Relu));
        let with_relu = 1 + usize::from(relu);
        let affine = |weight, bias| self.affine(weight, bias, needs_input_grad);
        match ops[0] {
            Op::Linear { .. }
            | Op::Linears(_)
            | Op::Conv { .. }
            | Op::LayerNorm { .. }
            | Op::Attention { .. }
                if self.pass.products != Products::Full =>
            {
                (1, self.in_libtorch(&ops[0], &channels_first(&channels_last(x)), needs_input_grad))
            }
            Op::Linear { weight: 0, .. } if self.pass.columns.is_some() => {
                (1, self.in_libtorch(&ops[0], x, needs_input_grad))
            }
            Op::Linear { weight, bias } => {
                let layer = affine(weight, bias);
                (with_relu, linear::linear(x, vec![layer], relu))
            }
            Op::Linears(ref parts) => {
                let layers = parts.iter().map(|&(weight, bias)| affine(weight, bias));
                (1, linear::linear(x, layers.collect(), false))
            }
            Op::Conv { weight, bias, window } => {
                let layer = affine(weight, bias);
                if pooled_conv::suits(layer.weight, window, &ops[1..]) {
                    (3, pooled_conv::forward(x, layer, window))
                } else if winograd::suits(x, layer.weight, window) {
                    (1, winograd::forward(x, layer))
                } else if window.is_pointwise() && linear::beats_libtorchs_conv(layer.weight) {
                    self.pointwise_conv(x, layer, &ops[1..])
                } else {
                    let x = channels_first(&channels_last(x));
                    (1, self.in_libtorch(&ops[0], &x, needs_input_grad))
                }
            }
            Op::BatchNorm { .. } => match self.batch_norm(&ops[0], needs_input_grad) {
                Some((layer, kept)) => {
                    let ending =
                        Ending { shortcut: None, relu, gelu: matches!(ops.get(1), Some(Op::Gelu)) };
                    (
                        with_relu + usize::from(ending.gelu),
                        batch_norm::forward(x, layer, kept, ending),
                    )
                }
                None => (1, self.in_libtorch(&ops[0], x, needs_input_grad)),
            },
            Op::LayerNorm { weight, bias, epsilon } if x.dim() < 4 => {
                (1, layer_norm::forward(x, affine(weight, Some(bias)), epsilon))
            }
            Op::Attention { heads, is_causal } if attention::suits(x) => {
                (1, attention::forward(x, heads, is_causal, self.gradient.is_some()))
            }
            Op::Gelu => {
                let x = channels_last(x);
                let output = channels_first(&relu::combine(
                    &x,
                    &x,
                    #[inline(always)]
                    |x, _| gelu(x),
                ));
                let backward = move |grad: Tensor| {
                    let grad = relu::combine(
                        &channels_last(&grad),
                        &x,
                        #[inline(always)]
                        |grad, x| grad * slope(x),
                    );
                    Some(channels_first(&grad))
                };
                (1, self.layer(output, backward))
            }
            // libtorch's own, without autograd's two more passes.
            Op::Silu if x.dim() == 2 => {
                let x = x.shallow_clone();
                (1, self.layer(x.silu(), move |grad| Some(x.silu_backward(&grad))))
            }
            Op::Relu => {
                let output = relu::forward(&channels_last(x));
                let result = channels_first(&output);
                (1, self.layer(result, move |grad| Some(relu_backward(&grad, &output))))
            }
            Op::MaxPool(window) if max_pool::suits(x, window) => {
                (1, max_pool::forward(x, window, self.gradient.is_some()))
            }
            Op::Flatten => {
                let shape = x.size();
                (1, self.layer(x.flatten(1, -1), move |grad| Some(grad.reshape(shape))))
            }
            Op::Residual { ref body, ref shortcut } => {
                (with_relu, self.residual([body, shortcut], x, relu))
            }
            Op::Concatenated(ref body) => (1, self.concatenated(body, x)),
            _ => (1, self.in_libtorch(&ops[0], x, needs_input_grad)),
        }
    }

    fn affine(&self, weight: usize, bias: Option<usize>, needs_input_grad: bool) -> Affine<'a> {
        let of = |all: &'a [Tensor]| (&all[weight], bias.map(|bias| &all[bias]));
        let grads = |(weight, bias)| Grads { weight, bias, needs_input_grad };
        let (weight, bias) = of(self.pass.weights);
        Affine { weight, bias, grads: self.gradient.map(of).map(grads) }
    }

    /// What our kernel takes, if the `op` is a BatchNorm that suits it.
    fn batch_norm(
        &self,
        op: &Op,
        needs_input_grad: bool,
    ) -> Option<(Affine<'a>, (&'a Statistics, Mode<'a>))> {
        let &Op::BatchNorm { weight, bias, norm } = op else { return None };
        let kept = &self.pass.statistics[norm];
        let mode = self.pass.mode_for(kept);
        // Its backward pass is that of training mode.
        (self.gradient.is_none() || matches!(mode, Mode::Train { .. }))
            .then(|| (self.affine(weight, Some(bias), needs_input_grad), (kept, mode)))
    }

    /// In evaluation, a BatchNorm is cheaper to apply to few weights than to many pixels.
    fn pointwise_conv(
        &self,
        x: &Tensor,
        layer: Affine<'a>,
        following: &[Op],
    ) -> (usize, Output<'a>) {
        let has_relu = |at: usize| matches!(following.get(at), Some(Op::Relu));
        match (following.first(), self.pass.mode, self.gradient) {
            (Some(&Op::BatchNorm { weight, bias, norm }), Mode::Evaluate, None)
                if x.numel() >= 4 * x.size()[1].pow(2) as usize =>
            {
                let (weights, kept) = (self.pass.weights, &self.pass.statistics[norm]);
                let scale = &weights[weight] * (&kept.variance + NORM_EPSILON).rsqrt();
                let shift = layer.bias.map_or_else(|| -&kept.mean, |bias| bias - &kept.mean);
                let (weight, bias) =
                    (layer.weight * scale.view([-1, 1, 1, 1]), shift * scale + &weights[bias]);
                let folded = Affine { weight: &weight, bias: Some(&bias), grads: None };
                (
                    2 + usize::from(has_relu(1)),
                    (linear::pointwise_conv(x, folded, has_relu(1)).0, None),
                )
            }
            _ => (1 + usize::from(has_relu(0)), linear::pointwise_conv(x, layer, has_relu(0))),
        }
    }

    fn layer(
        &self,
        output: Tensor,
        backward: impl FnOnce(Tensor) -> Option<Tensor> + 'a,
    ) -> Output<'a> {
        (output, self.gradient.map(|_| Box::new(backward) as Backward))
    }

    fn residual(&self, [body, shortcut]: [&[Op]; 2], x: &Tensor, relu: bool) -> Output<'a> {
        let (skipped, shortcut_tape) = self.forward(shortcut, x, true);
        let skipped = channels_last(&skipped);
        let norm = body.last().and_then(|last| self.batch_norm(last, true));
        let (own, mut tape) =
            self.forward(&body[..body.len() - usize::from(norm.is_some())], x, true);
        // Under bfloat16, a branch with no product may be in float32.
        let kinds = [own.kind(), skipped.kind()];
        let skipped = skipped.to_kind(kinds[0]);
        let output = match norm {
            Some((layer, kept)) => {
                let ending = Ending { shortcut: Some(&skipped), relu, gelu: false };
                let (output, backward) = batch_norm::forward(&own, layer, kept, ending);
                tape.0.extend(backward);
                output
            }
            None => channels_first(&relu::sum(&channels_last(&own), &skipped, relu)),
        };
        let rectified = relu.then(|| channels_last(&output));
        self.layer(output, move |grad| {
            let grad =
                if let Some(output) = rectified { relu_backward(&grad, &output) } else { grad };
            let through_body = tape.backward(grad.shallow_clone())?;
            Some(through_body + shortcut_tape.backward(grad.to_kind(kinds[1]))?)
        })
    }

    fn concatenated(&self, body: &[Op], x: &Tensor) -> Output<'a> {
        let (added, tape) = self.forward(body, x, true);
        let channels = [x.size()[1], added.size()[1]];
        let output = Tensor::cat(&[channels_last(x), channels_last(&added)], -1);
        self.layer(channels_first(&output), move |grad_output| {
            let parts = grad_output.split_with_sizes(channels, 1);
            Some(tape.backward(parts[1].shallow_clone())? + &parts[0])
        })
    }

    fn in_libtorch(&self, op: &Op, x: &Tensor, needs_input_grad: bool) -> Output<'a> {
        let Some(gradient) = self.gradient else {
            return (self.pass.apply(op, x.shallow_clone()), None);
        };
        let own = op.own_parameters();
        let mut weights = Vec::from_iter(self.pass.weights.iter().map(Tensor::shallow_clone));
        own.iter()
            .for_each(|&index| weights[index] = weights[index].detach().set_requires_grad(true));
        let x = x.detach().set_requires_grad(needs_input_grad);
        let output = Pass { weights: &weights, ..*self.pass }.apply(op, x.shallow_clone());
        let mut leaves = Vec::from_iter(own.iter().map(|&index| weights[index].shallow_clone()));
        leaves.extend(needs_input_grad.then_some(x));
        self.layer(output.detach(), move |grad_output| {
            // `tch` starts autograd only from a sum, so `grad_output` comes in as its weights.
            let start =
                channels_last(&output).view([-1]).dot(&channels_last(&grad_output).view([-1]));
            let mut grads = Tensor::run_backward(&[start], &leaves, false, false).into_iter();
            for (index, grad) in own.into_iter().zip(grads.by_ref()) {
                gradient[index].shallow_clone().copy_(&grad);
            }
            grads.next()
        })
    }
}

/// `output` is channels-last already.
fn relu_backward(grad_output: &Tensor, output: &Tensor) -> Tensor {
    channels_first(&relu::backward(&channels_last(grad_output), output))
}

//! What a layer's kernel takes and gives. Images keep PyTorch's logical shape, and lie
//! channels-last in memory.

use tch::Tensor;

/// A layer's parameters, and the gradients that its backward pass must give, if one follows.
pub(super) struct Affine<'a> {
    pub weight: &'a Tensor,
    pub bias: Option<&'a Tensor>,
    pub grads: Option<Grads<'a>>,
}

pub(super) struct Grads<'a> {
    /// Where the parameters' gradients go.
    pub weight: &'a Tensor,
    pub bias: Option<&'a Tensor>,
    pub needs_input_grad: bool,
}

/// Takes `grad_output`, writes the parameters' gradients, and gives the input's if that is needed.
pub(super) type Backward<'a> = Box<dyn FnOnce(Tensor) -> Option<Tensor> + 'a>;

/// A layer's output, and its backward pass if it was given [`Grads`].
pub(super) type Output<'a> = (Tensor, Option<Backward<'a>>);

/// `[samples, height, width, channels]`, contiguous. Features and sequences pass as they are.
pub(super) fn channels_last(x: &Tensor) -> Tensor {
    if x.dim() < 4 { x.contiguous() } else { x.permute([0, 2, 3, 1]).contiguous() }
}

/// The view that undoes [`channels_last`].
pub(super) fn channels_first(x: &Tensor) -> Tensor {
    if x.dim() < 4 { x.shallow_clone() } else { x.permute([0, 3, 1, 2]) }
}

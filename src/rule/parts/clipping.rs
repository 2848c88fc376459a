//! Gradient clipping, as `torch.nn.utils.clip_grad_norm_`.

use tch::Tensor;

use crate::math::vector::FlatVector;

/// What PyTorch adds to the norm before it divides by it.
const EPSILON: f64 = 1e-6;

#[derive(Clone, Copy)]
pub(crate) struct Clipping {
    pub max_norm: Option<f64>,
    /// The weight decay that the gradients include. PyTorch adds that after clipping.
    pub weight_decay: f64,
}

impl Clipping {
    /// For a `gradient` that was taken at `x`.
    pub fn apply(self, gradient: Tensor, x: &Tensor) -> Tensor {
        let Self { max_norm: Some(max_norm), weight_decay } = self else { return gradient };
        let of_loss = (weight_decay > 0.0).then(|| gradient.plus(-weight_decay, x));
        let of_loss = of_loss.as_ref().unwrap_or(&gradient);
        match max_norm / (of_loss.length() + EPSILON) {
            1.0.. => gradient,
            factor if weight_decay > 0.0 => (of_loss * factor).plus(weight_decay, x),
            factor => of_loss * factor,
        }
    }
}

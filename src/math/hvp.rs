//! Hessian-vector products of a loss that has no formula for them.

use anyhow::Result;
use tch::Tensor;

use super::flat;
use super::vector::FlatVector;

/// By a second backward pass, as one flat vector. `None` if some operator has no second derivative.
pub(crate) fn by_autograd(loss: &Tensor, leaves: &[Tensor], vector: &Tensor) -> Option<Tensor> {
    let backward = |of: &Tensor, keeps_graph| {
        let grads = Tensor::f_run_backward(&[of], leaves, keeps_graph, keeps_graph).ok()?;
        Some(flat::flatten_grads(grads, leaves))
    };
    let slope = backward(loss, true)?.dot(vector);
    if slope.requires_grad() { backward(&slope, false) } else { Some(vector.zeros_like()) }
}

/// By the central difference of two gradients, which keeps about two thirds of the dtype's digits.
pub(crate) fn by_difference(
    x: &Tensor,
    vector: &Tensor,
    mut gradient_at: impl FnMut(&Tensor) -> Result<Tensor>,
) -> Result<Tensor> {
    let length = vector.length();
    if length == 0.0 {
        return Ok(vector.zeros_like());
    }
    let (direction, distance) = (vector / length, x.epsilon().cbrt() * x.length().max(1.0));
    let ahead = gradient_at(&x.plus(distance, &direction))?;
    let behind = gradient_at(&x.plus(-distance, &direction))?;
    Ok((ahead - behind) * (length / (2.0 * distance)))
}

//! A network's loss: cross-entropy where the targets are class indices, and else squared error.

use tch::{Kind, Reduction, Tensor};

use super::kernels;

pub(super) fn are_classes(targets: &Tensor) -> bool {
    targets.kind() == Kind::Int64
}

/// The sum over the samples, which autograd can follow.
pub(super) fn summed(outputs: &Tensor, targets: &Tensor) -> Tensor {
    match are_classes(targets) {
        true => outputs.cross_entropy_loss::<Tensor>(targets, None, Reduction::Sum, -100, 0.0),
        false => outputs.mse_loss(&targets.view_as(outputs), Reduction::Sum),
    }
}

/// For our kernels: the sum, and `share` of its slope in the outputs.
pub(super) fn with_slope(outputs: &Tensor, targets: &Tensor, share: f64) -> (f64, Tensor) {
    if are_classes(targets) {
        return kernels::cross_entropy(outputs, targets, share);
    }
    let errors = outputs - targets.view_as(outputs);
    (errors.square().sum(Kind::Double).double_value(&[]), errors * (2.0 * share))
}

//! A network's loss: cross-entropy where the targets are class indices, and else squared error.

use tch::{Kind, Reduction, Tensor};

pub(crate) fn are_classes(targets: &Tensor) -> bool {
    targets.kind() == Kind::Int64
}

/// The sum over the samples, which autograd can follow.
pub(crate) fn summed(outputs: &Tensor, targets: &Tensor) -> Tensor {
    match are_classes(targets) {
        true => outputs.cross_entropy_loss::<Tensor>(targets, None, Reduction::Sum, -100, 0.0),
        false => outputs.mse_loss(&targets.view_as(outputs), Reduction::Sum),
    }
}

//! A network's loss: cross-entropy where the targets are class indices, and else squared error.

use tch::{Kind, Reduction, Tensor};

pub(crate) fn are_classes(targets: &Tensor) -> bool {
    targets.kind() == Kind::Int64
}

/// The loss is never taken in bfloat16.
pub(crate) fn widened(outputs: &Tensor) -> Tensor {
    outputs.to_kind(if outputs.kind() == Kind::BFloat16 { Kind::Float } else { outputs.kind() })
}

/// The sum over the samples, which autograd can follow. A sample with a class at each position
/// counts as their mean.
pub(crate) fn summed(outputs: &Tensor, targets: &Tensor, label_smoothing: f64) -> Tensor {
    let outputs = &widened(outputs);
    if !are_classes(targets) {
        return outputs.mse_loss(&targets.view_as(outputs), Reduction::Sum);
    }
    let (logits, labels) = (outputs.flatten(0, -2), targets.flatten(0, -1));
    let sum =
        logits.cross_entropy_loss::<Tensor>(&labels, None, Reduction::Sum, -100, label_smoothing);
    if targets.dim() > 1 { sum / positions(targets) as f64 } else { sum }
}

/// The targets that each sample has.
pub(crate) fn positions(targets: &Tensor) -> i64 {
    targets.size()[1..].iter().product()
}

//! Between a list of tensors and one flat vector.

use std::collections::HashSet;

use tch::{Kind, Tensor};

pub(crate) fn flatten<'a>(tensors: impl IntoIterator<Item = &'a Tensor>) -> Tensor {
    Tensor::cat(&Vec::from_iter(tensors.into_iter().map(|tensor| tensor.reshape([-1]))), 0)
}

/// Views of `x`, in the shapes of the tensors that it is `like`.
pub(crate) fn unflatten<'a>(
    x: &Tensor,
    like: impl Iterator<Item = &'a Tensor> + Clone,
) -> Vec<Tensor> {
    let sizes = Vec::from_iter(like.clone().map(|tensor| tensor.numel() as i64));
    x.split_with_sizes(sizes, 0).iter().zip(like).map(|(part, to)| part.reshape_as(to)).collect()
}

/// Copies of `tensors`, by one operator for each dtype.
pub(crate) fn copies<'a>(tensors: impl IntoIterator<Item = &'a Tensor>) -> Vec<Tensor> {
    let mut all = Vec::from_iter(tensors.into_iter().map(Tensor::detach));
    for kind in HashSet::<Kind>::from_iter(all.iter().map(Tensor::kind)) {
        let alike = all.iter().filter(|tensor| tensor.kind() == kind);
        let copies = unflatten(&flatten(alike.clone()), alike);
        let places = all.iter_mut().filter(|tensor| tensor.kind() == kind);
        places.zip(copies).for_each(|(place, copy)| *place = copy);
    }
    all
}

/// What autograd gave for `leaves`, with zeros for those that the loss didn't use.
pub(crate) fn flatten_grads(grads: Vec<Tensor>, leaves: &[Tensor]) -> Tensor {
    let or_zeros = |(grad, leaf): (Tensor, &Tensor)| match grad.defined() {
        // As from an embedding with `sparse=True`.
        true if grad.is_sparse() => grad.to_dense(None, false),
        true => grad,
        false => leaf.zeros_like(),
    };
    flatten(&Vec::from_iter(grads.into_iter().zip(leaves).map(or_zeros)))
}

//! The size that each tensor's steps are measured against.

use tch::Tensor;

use crate::math::layout::{NamedParameter, Role};
use crate::math::vector::{FlatVector, rms};
use crate::rule::Setting;

/// A matrix that starts at or near zero counts as this share of a usual one.
const MIN_MATRIX: f64 = 0.5;
/// An embedding's entries aren't summed over many inputs, so it takes longer steps than a matrix.
const MIN_EMBEDDING: f64 = 4.0;

/// For each entry of the flat vector, its tensor's size.
pub(crate) fn weight_sizes(setting: &Setting) -> Tensor {
    let Setting { parameters, start, .. } = setting;
    let sizes = start.zeros_like();
    for (parameter, size) in parameters.iter().zip(sizes_of(parameters, start)) {
        _ = parameter.entries(&sizes).fill_(size);
    }
    sizes
}

/// The size of each tensor in `x`, which is positive.
pub(crate) fn sizes_of(parameters: &[NamedParameter], x: &Tensor) -> Vec<f64> {
    let own = |parameter: &NamedParameter| rms(&parameter.entries(x));
    let candidates =
        [over_matrices(parameters, own), over_matrices(parameters, as_initialised), rms(x)];
    let typical = candidates.into_iter().find(|&size| size > 0.0).unwrap_or(1.0);
    let size = |parameter: &NamedParameter| match parameter.role() {
        Role::Matrix => own(parameter).max(MIN_MATRIX * typical.min(as_initialised(parameter))),
        Role::Embedding => own(parameter).max(MIN_EMBEDDING * typical),
        // Biases start at 0 and gains at 1, which says nothing of how far they should move.
        Role::Vector => typical,
    };
    parameters.iter().map(|parameter| size(parameter).min(x.largest_value())).collect()
}

/// The rms that PyTorch's default initialiser would give a matrix.
fn as_initialised(matrix: &NamedParameter) -> f64 {
    (3.0 * matrix.sides()[1] as f64).sqrt().recip()
}

/// The rms of all the matrices' entries together, given each one's. It is NaN if there are none.
fn over_matrices(parameters: &[NamedParameter], rms: impl Fn(&NamedParameter) -> f64) -> f64 {
    let matrices = || parameters.iter().filter(|one| one.role() == Role::Matrix);
    let squares: f64 = matrices().map(|matrix| rms(matrix).powi(2) * matrix.numel() as f64).sum();
    (squares / matrices().map(NamedParameter::numel).sum::<i64>() as f64).sqrt()
}

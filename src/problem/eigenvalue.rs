//! The largest eigenvalue of a positive semi-definite operator, by Lanczos's iteration. Power
//! iteration would crawl where the top two are close, and stop at an L that is too small.

use tch::Tensor;

use super::slices::{add_scaled, dot};
use crate::math::random::{Purpose, Random};

const MAX_ITERATIONS: usize = 300;
const TOLERANCE: f64 = 1e-14;

/// `apply(x, product)` adds the operator times x to `product`.
pub(super) fn largest(dimension: usize, apply: impl Fn(&[f64], &mut [f64])) -> f64 {
    let mut random = Random::new(0, Purpose::Start);
    let mut next = Vec::from_iter((0..dimension).map(|_| random.normal()));
    let mut length = dot(&next, &next).sqrt();
    let mut last = vec![0.0; dimension];
    let (mut diagonal, mut beside) = (Vec::new(), Vec::new());
    let mut estimate = 0.0;
    for _ in 0..MAX_ITERATIONS {
        let current = Vec::from_iter(next.iter().map(|entry| entry / length));
        next = Vec::from_iter(last.iter().map(|entry| -length * entry));
        apply(&current, &mut next);
        let along = dot(&next, &current);
        add_scaled(&mut next, -along, &current);
        (last, length) = (current, dot(&next, &next).sqrt());
        if !length.is_finite() {
            return f64::INFINITY;
        }

        diagonal.push(along);
        let tridiagonal =
            Tensor::from_slice(&diagonal).diag(0) + Tensor::from_slice(&beside).diag(1);
        beside.push(length);
        let before = estimate;
        estimate = tridiagonal.linalg_eigvalsh("U").max().double_value(&[]);
        if (estimate - before).min(length) <= TOLERANCE * estimate {
            break;
        }
    }
    estimate
}

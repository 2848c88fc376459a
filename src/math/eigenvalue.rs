//! The largest eigenvalue of a symmetric operator, by Lanczos's iteration. Power iteration
//! would crawl where the top two are close, and would find a negative one if that is larger in size.

use anyhow::Result;
use tch::Tensor;

use super::host::{add_scaled, dot};
use super::random::{Purpose, Random};

const MAX_ITERATIONS: usize = 300;

/// `apply(x, product)` adds the operator times x to `product`. The iteration ends when a further
/// product raises the estimate by less than this share, `tolerance`.
pub(crate) fn largest(
    dimension: usize,
    tolerance: f64,
    mut apply: impl FnMut(&[f64], &mut [f64]) -> Result<()>,
) -> Result<f64> {
    let mut random = Random::new(0, Purpose::Start);
    let mut next = Vec::from_iter((0..dimension).map(|_| random.normal()));
    let mut length = dot(&next, &next).sqrt();
    let mut last = vec![0.0; dimension];
    let (mut diagonal, mut beside) = (Vec::new(), Vec::new());
    let mut estimate = f64::NEG_INFINITY;
    for _ in 0..MAX_ITERATIONS {
        let current = Vec::from_iter(next.iter().map(|entry| entry / length));
        next = Vec::from_iter(last.iter().map(|entry| -length * entry));
        apply(&current, &mut next)?;
        let along = dot(&next, &current);
        add_scaled(&mut next, -along, &current);
        (last, length) = (current, dot(&next, &next).sqrt());
        if !length.is_finite() {
            return Ok(f64::INFINITY);
        }

        diagonal.push(along);
        let tridiagonal =
            Tensor::from_slice(&diagonal).diag(0) + Tensor::from_slice(&beside).diag(1);
        beside.push(length);
        let before = estimate;
        estimate = tridiagonal.linalg_eigvalsh("U").max().double_value(&[]);
        if (estimate - before).min(length) <= tolerance * estimate.abs() {
            break;
        }
    }
    Ok(estimate)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of_diagonal(spectrum: impl Iterator<Item = f64>) -> f64 {
        let spectrum = Vec::from_iter(spectrum);
        let apply = |x: &[f64], product: &mut [f64]| {
            (0..x.len()).for_each(|i| product[i] += spectrum[i] * x[i]);
            Ok(())
        };
        largest(spectrum.len(), 1e-14, apply).unwrap()
    }

    #[test]
    fn it_parts_two_that_power_iteration_would_need_a_million_rounds_for() {
        let found = of_diagonal((1..50).map(|i| 1.0 / f64::from(i)).chain([1.00001]));
        assert!((found - 1.00001).abs() < 1e-10, "{found}");
    }

    #[test]
    fn it_is_the_largest_by_sign_and_not_by_size() {
        for top in [2.0, -3.0] {
            let found = of_diagonal((0..50).map(|i| top - f64::from(i)));
            assert!((found - top).abs() < 1e-10, "{found}");
        }
        assert_eq!(of_diagonal([0.0; 5].into_iter()), 0.0);
    }
}

//! The problems are plain arithmetic on slices, in float64.

use anyhow::{Result, ensure};
use tch::Tensor;

pub(super) use crate::math::host::{add_scaled, dot};
use crate::math::vector::to_host;
use crate::task::{EvalOptions, Evaluation};

/// Past this the unknowns alone would take gigabytes, several times over.
const MAX_UNKNOWNS: usize = 200_000_000;

/// `formula` gives f at x. If it gets a gradient, that comes as zeros and leaves as ∇f.
pub(super) fn on_slices(
    x: &Tensor,
    options: EvalOptions,
    formula: impl FnOnce(&[f64], Option<&mut [f64]>) -> f64,
) -> Result<Evaluation> {
    let mut gradient = options.with_gradient.then(|| vec![0.0; x.numel()]);
    let loss = formula(&to_host(x), gradient.as_deref_mut());
    let gradient = gradient.map(|gradient| Tensor::from_slice(&gradient).to_kind(x.kind()));
    Ok(Evaluation::new(loss, gradient))
}

/// `formula` gets `vector`, and a product that comes as zeros and leaves as ∇²f times it.
pub(super) fn hvp_on_slices(
    vector: &Tensor,
    formula: impl FnOnce(&[f64], &mut [f64]),
) -> Result<Tensor> {
    let mut product = vec![0.0; vector.numel()];
    formula(&to_host(vector), &mut product);
    Ok(Tensor::from_slice(&product).to_kind(vector.kind()))
}

pub(super) fn zeros(unknowns: usize) -> Tensor {
    Tensor::zeros([unknowns as i64], tch::kind::DOUBLE_CPU)
}

pub(super) fn check_size(rows: usize, columns: usize) -> Result<()> {
    ensure!(
        rows.saturating_mul(columns) <= MAX_UNKNOWNS,
        "{rows} × {columns} unknowns are over the limit of {MAX_UNKNOWNS}. Use a smaller matrix \
         or rank"
    );
    Ok(())
}

/// Adds `factor` times the product of `vector` and the Hessian of ‖x‖ᵖ/p.
pub(super) fn add_power_hvp(sum: &mut [f64], factor: f64, p: f64, x: &[f64], vector: &[f64]) {
    let length = dot(x, x).sqrt();
    let factor = factor * length.powf(p - 2.0);
    add_scaled(sum, factor, vector);
    if length > 0.0 {
        add_scaled(sum, factor * (p - 2.0) * (dot(x, vector) / length) / length, x);
    }
}

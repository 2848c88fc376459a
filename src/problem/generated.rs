//! Test functions that need no data. Each has its least value, 0, at x = 0.

use anyhow::{Result, bail, ensure};
use tch::Tensor;

use super::slices::{add_power_hvp, add_scaled, dot, hvp_on_slices, on_slices};
use crate::distributed::Communicator;
use crate::math::vector::to_host;
use crate::objective::Batch;
use crate::task::{EvalOptions, Evaluation, Task, Theory};
use crate::yaml::number::{above_one, finite, non_negative, size};
use crate::yaml::options;

options! {
    pub(crate) struct QuadraticOptions {
        /// The eigenvalues, or with `dimension`, the two ends of a geometric series of them
        spectrum: Vec<f64> = vec![0.01, 0.1, 1.0], "non_negative";
        /// The number of unknowns; if unset, one for each entry of `spectrum`
        dimension: Option<usize>, "size";
        /// x⁰: one number for every entry, or a list
        start: Vec<f64> = vec![1.0], "finite";
    }
}

impl QuadraticOptions {
    pub(super) fn build(&self) -> Result<Generated> {
        ensure!(!self.spectrum.is_empty(), "`spectrum` is empty. List the eigenvalues");
        let dimension = self.dimension.unwrap_or(self.spectrum.len());
        let spectrum = match self.spectrum[..] {
            _ if dimension == self.spectrum.len() => self.spectrum.clone(),
            [first, .., last] if dimension > 1 && first > 0.0 && last > 0.0 => {
                let along = |index: usize| index as f64 / (dimension - 1) as f64;
                (0..dimension).map(|index| first * (last / first).powf(along(index))).collect()
            }
            _ => bail!("to fill `dimension`, `spectrum` needs two ends above 0, as in [0.01, 1]"),
        };
        Generated::new(Shape::Quadratic(spectrum), &self.start, dimension)
    }
}

options! {
    pub(crate) struct PowerOptions {
        /// The power
        p: f64 = 4.0, "above_one";
        /// The number of unknowns; if unset, one for each entry of `start`
        dimension: Option<usize>, "size";
        /// x⁰: one number for every entry, or a list
        start: Vec<f64> = vec![1.0], "finite";
    }
}

impl PowerOptions {
    pub(super) fn build(&self) -> Result<Generated> {
        let dimension = self.dimension.unwrap_or(self.start.len().max(1));
        Generated::new(Shape::Power(self.p), &self.start, dimension)
    }
}

options! {
    pub(crate) struct HamiltonianOptions {
        /// x⁰
        start: Vec<f64> = vec![2.0, 1.0], "finite";
    }
}

impl HamiltonianOptions {
    pub(super) fn build(&self) -> Result<Generated> {
        Generated::new(Shape::Hamiltonian, &self.start, 2)
    }
}

enum Shape {
    Quadratic(Vec<f64>),
    Power(f64),
    Hamiltonian,
}

pub(super) struct Generated {
    shape: Shape,
    start: Vec<f64>,
}

impl Generated {
    fn new(shape: Shape, start: &[f64], dimension: usize) -> Result<Self> {
        let start = if let [every] = start { vec![*every; dimension] } else { start.into() };
        ensure!(start.len() == dimension, "`start` needs one number, or {dimension} of them");
        Ok(Self { shape, start })
    }
}

impl Task for Generated {
    fn start(&self) -> Tensor {
        Tensor::from_slice(&self.start)
    }

    fn evaluate(&mut self, _: &Batch, x: &Tensor, options: EvalOptions) -> Result<Evaluation> {
        on_slices(x, options, |x, gradient| {
            let gradient = gradient.unwrap_or_default();
            match &self.shape {
                Shape::Quadratic(spectrum) => {
                    let scaled =
                        Vec::from_iter(spectrum.iter().zip(x).map(|(lambda, x)| lambda * x));
                    add_scaled(gradient, 1.0, &scaled);
                    dot(&scaled, x) / 2.0
                }
                Shape::Power(p) => {
                    let length = dot(x, x).sqrt();
                    add_scaled(gradient, if length == 0.0 { 0.0 } else { length.powf(p - 2.0) }, x);
                    length.powf(*p) / p
                }
                Shape::Hamiltonian => {
                    let (sum, difference) = (x[0] + x[1], x[0] - x[1]);
                    add_scaled(gradient, 4.0 * sum.powi(3), &[1.0, 1.0]);
                    add_scaled(gradient, difference.powi(3) / 4.0, &[1.0, -1.0]);
                    sum.powi(4) + difference.powi(4) / 16.0
                }
            }
        })
    }

    fn hvp(&mut self, _: &Batch, x: &Tensor, vector: &Tensor) -> Result<Tensor> {
        let x = to_host(x);
        hvp_on_slices(vector, |v, product| match &self.shape {
            Shape::Quadratic(spectrum) => {
                (0..v.len()).for_each(|index| product[index] = spectrum[index] * v[index]);
            }
            Shape::Power(p) => add_power_hvp(product, 1.0, *p, &x, v),
            Shape::Hamiltonian => {
                for (axis, weight) in [([1.0, 1.0], 12.0), ([1.0, -1.0], 0.75)] {
                    add_scaled(product, weight * dot(&axis, &x).powi(2) * dot(&axis, v), &axis);
                }
            }
        })
    }

    fn theory(&self) -> &dyn Theory {
        self
    }
}

impl Theory for Generated {
    fn is_convex(&self) -> bool {
        true
    }

    fn smoothness(&self, _: &Communicator) -> Option<f64> {
        match &self.shape {
            Shape::Quadratic(spectrum) => spectrum.iter().copied().reduce(f64::max),
            Shape::Power(p) => (*p == 2.0).then_some(1.0),
            Shape::Hamiltonian => None,
        }
    }

    fn least_value(&self) -> Option<f64> {
        Some(0.0)
    }
}

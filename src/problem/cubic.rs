//! `f = gᵀx + ½xᵀHx + (m/6)‖x‖³`, where `g = −Σbᵢaᵢ/(2n)` and `H = AᵀA/(4n)` are the gradient and
//! the Hessian of the data's logistic loss at 0.

use anyhow::Result;
use tch::Tensor;

use super::slices::{add_power_hvp, add_scaled, dot, hvp_on_slices, on_slices, zeros};
use crate::data::{Samples, Table};
use crate::math::vector::to_host;
use crate::objective::Batch;
use crate::task::{EvalOptions, Evaluation, Task, Theory};
use crate::yaml::number::positive;
use crate::yaml::options;

options! {
    pub(crate) struct Options {
        /// The weight M of the cubic term
        m: f64 = 10.0, "positive";
    }
}

impl Options {
    pub(super) fn build(&self, table: Table) -> Cubic {
        let (count, width) = (table.count() as f64, table.width);
        let mut g = vec![0.0; width];
        for (row, label) in table.labels.iter().enumerate() {
            table.add_row(row, -label / (2.0 * count), &mut g);
        }
        if width * width > table.entries() {
            return Cubic { m: self.m, g, hessian: Hessian::Rows(table) };
        }
        let mut matrix = vec![vec![0.0; width]; width];
        for row in 0..table.count() {
            for (column, value) in table.row(row) {
                table.add_row(row, value / (4.0 * count), &mut matrix[column]);
            }
        }
        Cubic { m: self.m, g, hessian: Hessian::Dense(matrix) }
    }
}

/// H, in whichever form is smaller.
enum Hessian {
    Dense(Vec<Vec<f64>>),
    Rows(Table),
}

impl Hessian {
    fn times(&self, x: &[f64]) -> Vec<f64> {
        match self {
            Self::Dense(matrix) => matrix.iter().map(|row| dot(row, x)).collect(),
            Self::Rows(table) => {
                let (mut product, share) = (vec![0.0; x.len()], 0.25 / table.count() as f64);
                for row in 0..table.count() {
                    table.add_row(row, share * table.dot(row, x), &mut product);
                }
                product
            }
        }
    }
}

pub(super) struct Cubic {
    m: f64,
    g: Vec<f64>,
    hessian: Hessian,
}

impl Task for Cubic {
    fn start(&self) -> Tensor {
        zeros(self.g.len())
    }

    fn evaluate(&mut self, _: &Batch, x: &Tensor, options: EvalOptions) -> Result<Evaluation> {
        on_slices(x, options, |x, gradient| {
            let (bent, length) = (self.hessian.times(x), dot(x, x).sqrt());
            if let Some(gradient) = gradient {
                gradient.copy_from_slice(&self.g);
                add_scaled(gradient, 1.0, &bent);
                add_scaled(gradient, self.m / 2.0 * length, x);
            }
            dot(&self.g, x) + dot(x, &bent) / 2.0 + self.m / 6.0 * length.powi(3)
        })
    }

    fn hvp(&mut self, _: &Batch, x: &Tensor, vector: &Tensor) -> Result<Tensor> {
        hvp_on_slices(vector, |vector, product| {
            product.copy_from_slice(&self.hessian.times(vector));
            add_power_hvp(product, self.m / 2.0, 3.0, &to_host(x), vector);
        })
    }

    fn theory(&self) -> &dyn Theory {
        self
    }
}

impl Theory for Cubic {
    fn is_convex(&self) -> bool {
        true
    }
}

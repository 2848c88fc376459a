//! The Hessian within a Krylov space: a small symmetric tridiagonal matrix T, on the host.

use tch::Tensor;

use super::regulariser::Regulariser;
use crate::vector::to_host;

/// Closer than this, rounding decides whether μ fits its step.
const FINEST_ACCURACY: f64 = 1e-13;

#[derive(Default)]
pub(super) struct Tridiagonal {
    pub diagonal: Vec<f64>,
    /// Its last entry lies outside T, and leads to the next basis vector.
    pub beside: Vec<f64>,
}

/// A y with (T + `shift`·I)y = −γe₁, where that matrix is positive definite.
pub(super) struct Solution {
    pub shift: f64,
    pub y: Vec<f64>,
    pub length: f64,
}

impl Tridiagonal {
    pub fn size(&self) -> usize {
        self.diagonal.len()
    }

    pub fn is_finite(&self) -> bool {
        self.diagonal.iter().chain(&self.beside).all(|entry| entry.is_finite())
    }

    /// No eigenvalue is larger in size, by Gershgorin's theorem.
    pub fn bound(&self) -> f64 {
        largest(&self.diagonal) + 2.0 * largest(&self.beside)
    }

    /// By LDLᵀ. `None` unless T + `shift`·I is positive definite.
    pub fn solve(&self, shift: f64, gamma: f64) -> Option<Solution> {
        let (mut y, mut factors) =
            (Vec::with_capacity(self.size()), Vec::with_capacity(self.size()));
        let (mut right, mut taken) = (-gamma, 0.0);
        for (diagonal, beside) in self.diagonal.iter().zip(&self.beside) {
            let pivot = Some(diagonal + shift - taken).filter(|&pivot| pivot > 0.0)?;
            let factor = beside / pivot;
            y.push(right / pivot);
            factors.push(factor);
            (right, taken) = (-factor * right, factor * beside);
        }
        for index in (1..y.len()).rev() {
            y[index - 1] -= factors[index - 1] * y[index];
        }
        Some(Solution { shift, length: length(&y), y })
    }

    /// The norm of what the solution leaves of its equation in the whole space.
    pub fn residual(&self, solution: &Solution) -> f64 {
        self.beside.last().zip(solution.y.last()).map_or(f64::INFINITY, |(b, y)| (b * y).abs())
    }

    /// The global minimum of γy₁ + ⟨y, Ty⟩/2 plus the `regulariser`, whose μ it finds to a relative
    /// `accuracy` by bisection. `None` if the numbers leave their range.
    pub fn minimise(
        &self,
        gamma: f64,
        regulariser: Regulariser,
        accuracy: f64,
    ) -> Option<Solution> {
        let without_curvature = gamma / regulariser.first_order_length(gamma);
        let mut high = self.solve(2.0 * self.bound() + without_curvature, gamma)?;
        let mut low = f64::MIN_POSITIVE;
        loop {
            // A larger μ has a shorter step, so the μ that such a step asks for is too small.
            let asked = regulariser.shift(high.length);
            if asked >= (1.0 - accuracy.max(FINEST_ACCURACY)) * high.shift {
                return Some(high);
            }
            low = low.max(asked);
            let middle = low.sqrt() * high.shift.sqrt();
            if !(low < middle && middle < high.shift) {
                return Some(self.lengthened(high, regulariser));
            }
            match self.solve(middle, gamma) {
                Some(found) if regulariser.shift(found.length) <= middle => high = found,
                _ => low = middle,
            }
        }
    }

    /// Moré and Sorensen's hard case. μ is minus the least eigenvalue to the last digit, and the
    /// length that it asks for is made up along that eigenvector.
    fn lengthened(&self, Solution { shift, mut y, length }: Solution, to: Regulariser) -> Solution {
        let (vector, wanted) = (self.least_eigenvector(), to.length_at(shift).max(length));
        let along: f64 = y.iter().zip(&vector).map(|(y, z)| y * z).sum();
        let needed = along.hypot((wanted - length).sqrt() * (wanted + length).sqrt());
        let more = needed.copysign(-vector[0]) - along;
        y.iter_mut().zip(vector).for_each(|(y, z)| *y += more * z);
        Solution { shift, y, length: wanted }
    }

    pub fn least_eigenvector(&self) -> Vec<f64> {
        let beside = Tensor::from_slice(&self.beside[..self.size() - 1]).diag(1);
        let matrix = Tensor::from_slice(&self.diagonal).diag(0) + beside;
        to_host(&matrix.linalg_eigh("U").1.select(1, 0))
    }
}

fn largest(values: &[f64]) -> f64 {
    values.iter().fold(0.0, |largest, value| value.abs().max(largest))
}

/// Scaled, since a step near a minimum at 0 has squares that vanish.
fn length(values: &[f64]) -> f64 {
    let unit = largest(values).max(f64::MIN_POSITIVE);
    let scale = unit.recip();
    unit * values.iter().map(|value| (value * scale).powi(2)).sum::<f64>().sqrt()
}

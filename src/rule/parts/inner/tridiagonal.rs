//! The Hessian within a Krylov space: a small symmetric tridiagonal matrix T, on the host.

use super::regulariser::Regulariser;

/// Closer than this, rounding decides whether μ fits its step.
const FINEST_ACCURACY: f64 = 1e-13;
/// Each gains about as many digits as a float has.
const INVERSE_ITERATIONS: usize = 3;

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

    /// `None` unless T + `shift`·I is positive definite.
    pub fn solve(&self, shift: f64, gamma: f64) -> Option<Solution> {
        let mut y = vec![0.0; self.size()];
        y[0] = -gamma;
        self.divide(&mut y, shift).map(|()| Solution { shift, length: length(&y), y })
    }

    /// y ← (T + `shift`·I)⁻¹y, by LDLᵀ, if that matrix is positive definite.
    fn divide(&self, y: &mut [f64], shift: f64) -> Option<()> {
        let (mut factors, mut carried, mut taken) = (Vec::with_capacity(y.len()), 0.0, 0.0);
        for ((diagonal, beside), y) in self.diagonal.iter().zip(&self.beside).zip(&mut *y) {
            let pivot = Some(diagonal + shift - taken).filter(|&pivot| pivot > 0.0)?;
            let factor = beside / pivot;
            *y = (*y - carried) / pivot;
            factors.push(factor);
            (carried, taken) = (beside * *y, beside * factor);
        }
        for index in (1..y.len()).rev() {
            y[index - 1] -= factors[index - 1] * y[index];
        }
        Some(())
    }

    /// The global minimum of γy₁ + ⟨y, Ty⟩/2 plus the `regulariser`, whose μ it finds to a relative
    /// `accuracy` by bisection. μ is at least `floor`. `None` if the numbers leave their range.
    pub fn minimise(
        &self,
        gamma: f64,
        regulariser: Regulariser,
        accuracy: f64,
        floor: f64,
    ) -> Option<Solution> {
        let at_floor = self.solve(floor, gamma);
        if at_floor.as_ref().is_some_and(|found| regulariser.shift(found.length) <= floor) {
            return at_floor;
        }
        let without_curvature = gamma / regulariser.first_order_length(gamma);
        let mut high = self.solve(2.0 * self.bound() + without_curvature, gamma)?;
        let mut low = floor.max(f64::MIN_POSITIVE);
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

    /// By inverse iteration, with the least shift that makes T positive definite.
    pub fn least_eigenvector(&self) -> Vec<f64> {
        let (mut low, mut high) = (-2.0 * self.bound(), 2.0 * self.bound());
        for _ in 0..f64::MANTISSA_DIGITS {
            let middle = low.midpoint(high);
            *(if self.solve(middle, 1.0).is_some() { &mut high } else { &mut low }) = middle;
        }
        let mut vector = vec![0.0; self.size()];
        vector[0] = 1.0;
        for _ in 0..INVERSE_ITERATIONS {
            self.divide(&mut vector, high);
            let length = length(&vector);
            vector.iter_mut().for_each(|entry| *entry /= length);
        }
        vector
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

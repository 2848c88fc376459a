//! Lanczos's iteration: an orthonormal basis Q of span{v, Hv, H²v, …}, in which H is a tridiagonal T.
//!
//! As in conjugate gradients, rounding loses the orthogonality, and T then repeats eigenvalues. That
//! only delays a solve, unless the step lies along one of them. [`Lanczos::reorthogonalised`] is for that.

use anyhow::Result;
use tch::Tensor;

use super::function::Function;
use super::tridiagonal::{Solution, Tridiagonal};
use crate::math::vector::FlatVector;

/// Basis vectors past these bytes are not kept, and cost a second product when they are needed.
const MAX_BASIS_BYTES: usize = 512 << 20;
/// By which an eigenvalue of T may be off, in units of the largest.
const ROUNDINGS: f64 = 4.0;

pub(super) struct Lanczos<'a> {
    /// Where H is taken.
    x: &'a Tensor,
    pub matrix: Tridiagonal,
    /// The first basis vectors.
    kept: Vec<Tensor>,
    room: usize,
    /// Whether each new vector is made orthogonal to all the kept ones.
    reorthogonalises: bool,
    latest: Recurrence,
    /// As it was when the room ran out.
    after_kept: Option<Recurrence>,
}

struct Recurrence {
    current: Tensor,
    /// The vector before, and the entry of T between the two.
    previous: Option<(Tensor, f64)>,
}

impl Recurrence {
    /// Moves to the next vector, which is made orthogonal to `others` too, and gives T's entries on
    /// and beside the diagonal.
    fn advance(
        &mut self,
        function: &mut dyn Function,
        x: &Tensor,
        others: &[Tensor],
    ) -> Result<(f64, f64)> {
        let mut next = function.hvp(x, &self.current)?;
        if let Some((previous, beside)) = &self.previous {
            next = next.plus(-beside, previous);
        }
        let diagonal = next.inner_product(&self.current);
        next = next.plus(-diagonal, &self.current);
        for other in others {
            next = next.plus(-next.inner_product(other), other);
        }
        let beside = next.length();
        self.previous = Some((std::mem::replace(&mut self.current, next / beside), beside));
        Ok((diagonal, beside))
    }

    fn shallow_clone(&self) -> Self {
        let previous = self.previous.as_ref().map(|(q, beside)| (q.shallow_clone(), *beside));
        Self { current: self.current.shallow_clone(), previous }
    }
}

impl<'a> Lanczos<'a> {
    /// From a `start` that is not zero.
    pub fn new(x: &'a Tensor, start: &Tensor) -> Self {
        Self {
            x,
            matrix: Tridiagonal::default(),
            kept: Vec::new(),
            room: MAX_BASIS_BYTES / (x.numel() * x.kind().elt_size_in_bytes()),
            reorthogonalises: false,
            latest: Recurrence { current: start / start.length(), previous: None },
            after_kept: None,
        }
    }

    /// An empty space from the same start, which stays orthogonal for a pass over the kept vectors
    /// at each product. `None` if this one does so already, or has no room.
    pub fn reorthogonalised(&self) -> Option<Self> {
        let start = self.kept.first().filter(|_| !self.reorthogonalises)?;
        Some(Self { reorthogonalises: true, ..Self::new(self.x, start) })
    }

    /// A curvature of this size may be rounding alone.
    pub fn rounding(&self) -> f64 {
        ROUNDINGS * self.x.epsilon() * self.matrix.bound()
    }

    /// Whether H maps the space into itself, up to rounding, or has overflowed.
    pub fn is_complete(&self) -> bool {
        let rounding = self.rounding();
        !self.matrix.is_finite() || self.matrix.beside.last().is_some_and(|&last| last <= rounding)
    }

    /// The residual that `found` leaves, as a share of the gradient's `norm`, if that is over the
    /// `tolerance` and a further dimension could lower it.
    pub fn shortfall(&self, found: &Solution, norm: f64, tolerance: f64) -> Option<f64> {
        let residual = (self.matrix.beside.last()? * found.y.last()?).abs() / norm;
        (residual > tolerance && !self.is_complete()).then_some(residual)
    }

    /// Adds a dimension, for one product.
    pub fn extend(&mut self, function: &mut dyn Function) -> Result<()> {
        if self.kept.len() < self.room {
            self.kept.push(self.latest.current.shallow_clone());
        } else {
            self.after_kept.get_or_insert_with(|| self.latest.shallow_clone());
        }
        let others = if self.reorthogonalises { &self.kept[..] } else { &[] };
        let (diagonal, beside) = self.latest.advance(function, self.x, others)?;
        self.matrix.diagonal.push(diagonal);
        self.matrix.beside.push(beside);
        Ok(())
    }

    /// Qy
    pub fn combine(&self, function: &mut dyn Function, y: &[f64]) -> Result<Tensor> {
        let mut sum = self.x.zeros_like();
        for (vector, &factor) in self.kept.iter().zip(y) {
            sum = sum.plus(factor, vector);
        }
        if let Some(mut again) = self.after_kept.as_ref().map(Recurrence::shallow_clone) {
            let others = if self.reorthogonalises { &self.kept[..] } else { &[] };
            for (index, &factor) in y.iter().skip(self.room).enumerate() {
                if index > 0 {
                    again.advance(function, self.x, others)?;
                }
                sum = sum.plus(factor, &again.current);
            }
        }
        Ok(sum)
    }
}

#[cfg(test)]
mod tests {
    use super::super::function::Point;
    use super::*;

    /// H = diag(x), and a count of its products.
    struct Diagonal(u64);

    impl Function for Diagonal {
        fn at(&mut self, _: Tensor) -> Result<Point> {
            anyhow::bail!("the iteration needs only products")
        }

        fn hvp(&mut self, x: &Tensor, vector: &Tensor) -> Result<Tensor> {
            self.0 += 1;
            Ok(x * vector)
        }
    }

    #[test]
    fn vectors_that_found_no_room_are_made_again_to_the_last_bit() {
        let x = Tensor::linspace(1.0, 9.0, 50, tch::kind::DOUBLE_CPU);
        let solve = |room| {
            let (mut hessian, mut space) = (Diagonal(0), Lanczos { room, ..Lanczos::new(&x, &x) });
            (0..40).for_each(|_| space.extend(&mut hessian).unwrap());
            let y = space.matrix.solve(0.0, x.length()).unwrap().y;
            (space.combine(&mut hessian, &y).unwrap(), hessian.0)
        };
        let (whole, products) = solve(40);
        assert!(products == 40 && whole.distance(&x.full_like(-1.0)) < 1e-10);
        for room in [0, 1, 7, 39] {
            let (step, products) = solve(room);
            assert!(step.equal(&whole) && products == 79 - room as u64, "{room}");
        }
    }
}

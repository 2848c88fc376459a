//! Lanczos's iteration: an orthonormal basis Q of span{v, Hv, H²v, …}, in which H is a tridiagonal T.
//!
//! As in conjugate gradients, rounding loses the orthogonality, which only delays a solve.

use anyhow::Result;
use tch::Tensor;

use super::function::Function;
use super::tridiagonal::Tridiagonal;
use crate::vector::FlatVector;

/// Basis vectors past these bytes are not kept, and cost a second product when they are needed.
const MEMORY: usize = 512 << 20;

pub(super) struct Lanczos<'a> {
    /// Where H is taken.
    x: &'a Tensor,
    pub matrix: Tridiagonal,
    /// The first basis vectors.
    kept: Vec<Tensor>,
    room: usize,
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
    /// Moves to the next vector, and gives T's entries on and beside the diagonal.
    fn advance(&mut self, function: &mut dyn Function, x: &Tensor) -> Result<(f64, f64)> {
        let mut next = function.hvp(x, &self.current)?;
        if let Some((previous, beside)) = &self.previous {
            next = next.plus(-beside, previous);
        }
        let diagonal = next.inner_product(&self.current);
        next = next.plus(-diagonal, &self.current);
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
            room: MEMORY / (x.numel() * x.kind().elt_size_in_bytes()),
            latest: Recurrence { current: start / start.length(), previous: None },
            after_kept: None,
        }
    }

    /// Whether H maps the space into itself, up to rounding, or has overflowed.
    pub fn is_complete(&self) -> bool {
        let rounding = self.x.epsilon() * self.matrix.bound();
        !self.matrix.is_finite() || self.matrix.beside.last().is_some_and(|&last| last <= rounding)
    }

    /// Adds a dimension, for one product.
    pub fn extend(&mut self, function: &mut dyn Function) -> Result<()> {
        if self.kept.len() < self.room {
            self.kept.push(self.latest.current.shallow_clone());
        } else {
            self.after_kept.get_or_insert_with(|| self.latest.shallow_clone());
        }
        let (diagonal, beside) = self.latest.advance(function, self.x)?;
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
            for (index, &factor) in y.iter().skip(self.room).enumerate() {
                if index > 0 {
                    again.advance(function, self.x)?;
                }
                sum = sum.plus(factor, &again.current);
            }
        }
        Ok(sum)
    }

    #[cfg(test)]
    pub fn with_room(self, room: usize) -> Self {
        Self { room, ..self }
    }
}

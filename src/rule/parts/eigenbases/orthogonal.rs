//! A stack of orthogonal matrices with given first columns. With k of them each is a product of k
//! Householder reflections, which costs O(k) for each entry that it multiplies.

use tch::Tensor;

use crate::math::matmul::{Finish, multiply, product};

/// Q. Its tensors are contiguous, as a checkpoint's are, since a product's
/// rounding depends on the layout.
pub(super) enum Orthogonal {
    Dense(Tensor),
    /// Q = I + left·rightᵀ
    Reflections {
        left: Tensor,
        right: Tensor,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Way {
    /// By Qᵀ.
    Into,
    Back,
}

impl Orthogonal {
    /// The Q of the QR factorisation of `columns`.
    pub fn starting_with(columns: &Tensor) -> Self {
        if columns.size()[1] == columns.size()[2] {
            return Self::Dense(Tensor::linalg_qr(columns, "reduced").0.contiguous());
        }
        // Joffrain et al., "Accumulating Householder Transformations, Revisited": for reflections
        // along the columns of Y, Q = I − Y·T⁻¹·Yᵀ, where T is YᵀY's upper triangle with half its
        // diagonal.
        let normals = columns.geqrf().0.contiguous().tril_(-1);
        _ = normals.diagonal(0, 1, 2).fill_(1.0);
        let triangle = product(&normals.mt(), &normals);
        _ = triangle.diagonal(0, 1, 2).multiply_scalar_(0.5);
        let mut negated = triangle.zeros_like();
        _ = negated.diagonal(0, 1, 2).fill_(-1.0);
        negated = triangle.linalg_solve_triangular(&negated, true, true, false);
        Self::Reflections { left: product(&normals, &negated), right: normals }
    }

    /// With the names that a checkpoint has.
    pub fn tensors(&self) -> Vec<(&'static str, &Tensor)> {
        match self {
            Self::Dense(vectors) => vec![("vectors", vectors)],
            Self::Reflections { left, right } => vec![("left", left), ("right", right)],
        }
    }

    pub fn map(&self, change: impl Fn(&Tensor) -> Tensor) -> Self {
        match self {
            Self::Dense(vectors) => Self::Dense(change(vectors)),
            Self::Reflections { left, right } => {
                Self::Reflections { left: change(left), right: change(right) }
            }
        }
    }

    /// Multiplies each of the matrices' vectors along `axis`, perhaps in their own memory.
    pub fn turn(&self, mut matrices: Tensor, axis: i64, way: Way) -> Tensor {
        // v·factor, for each vector v.
        let along = |factor: &Tensor| match axis {
            0 => product(&factor.mt(), &matrices),
            _ => product(&matrices, factor),
        };
        let (first, second) = match (self, way) {
            (Self::Dense(vectors), Way::Into) => return along(vectors),
            (Self::Dense(vectors), Way::Back) => return along(&vectors.mt()),
            (Self::Reflections { left, right }, Way::Into) => (left, right),
            (Self::Reflections { left, right }, Way::Back) => (right, left),
        };
        let thin = along(first);
        match axis {
            0 => multiply(&mut matrices, [second, &thin], Finish::ADD),
            _ => multiply(&mut matrices, [&thin, &second.mt()], Finish::ADD),
        }
        matrices
    }
}

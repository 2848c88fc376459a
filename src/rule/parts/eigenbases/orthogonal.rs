//! An orthogonal matrix with given first columns. With k of them it is a product of k Householder
//! reflections, which costs O(k) for each entry that it multiplies.

use tch::Tensor;

use crate::io::state::State;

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

impl Orthogonal {
    /// The Q of the QR factorisation of `columns`.
    pub fn starting_with(columns: &Tensor) -> Self {
        if columns.size()[0] == columns.size()[1] {
            return Self::Dense(Tensor::linalg_qr(columns, "reduced").0.contiguous());
        }
        // Joffrain et al., "Accumulating Householder Transformations, Revisited": for reflections
        // along the columns of Y, Q = I − Y·T⁻¹·Yᵀ, where T is YᵀY's upper triangle with half its
        // diagonal.
        let normals = columns.geqrf().0.tril(-1).fill_diagonal_(1.0, false).contiguous();
        let products = normals.tr().mm(&normals);
        let triangle = (products.triu(0) + products.triu(1)) * -0.5;
        let left = triangle.linalg_solve_triangular(&normals, true, false, false);
        Self::Reflections { left: left.contiguous(), right: normals }
    }

    /// Multiplies each of the matrix's vectors along `axis` by Qᵀ.
    pub fn project(&self, matrix: &mut Tensor, axis: i64) {
        match self {
            Self::Dense(vectors) => matrix.copy_(&along(axis, matrix, vectors)),
            Self::Reflections { left, right } => add_along(axis, matrix, [left, right]),
        }
    }

    /// The same, by Q.
    pub fn project_back(&self, matrix: &mut Tensor, axis: i64) {
        match self {
            Self::Dense(vectors) => matrix.copy_(&along(axis, matrix, &vectors.tr())),
            Self::Reflections { left, right } => add_along(axis, matrix, [right, left]),
        }
    }

    pub fn state(&mut self, state: &mut State) {
        match self {
            Self::Dense(vectors) => state.field("vectors", vectors),
            Self::Reflections { left, right } => {
                state.field("left", left);
                state.field("right", right);
            }
        }
    }
}

/// v·factor, for each of the matrix's vectors v along `axis`.
fn along(axis: i64, matrix: &Tensor, factor: &Tensor) -> Tensor {
    if axis == 0 { factor.tr().mm(matrix) } else { matrix.mm(factor) }
}

/// v ← v + v·first·secondᵀ, likewise.
fn add_along(axis: i64, matrix: &mut Tensor, [first, second]: [&Tensor; 2]) {
    let thin = along(axis, matrix, first);
    _ = if axis == 0 { matrix.addmm_(second, &thin) } else { matrix.addmm_(&thin, &second.tr()) };
}

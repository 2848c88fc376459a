//! An orthogonal basis for one axis of a matrix, whose first k vectors follow the leading
//! eigenvectors of the gradients' covariance C along that axis, by orthogonal iteration.

use tch::Tensor;

use super::orthogonal::Orthogonal;
use crate::io::state::State;
use crate::math::random::Random;

/// What is added to C, as a share of the leading eigenvalues' mean. Directions that no gradient has
/// shown then stay where they are, and aren't set by rounding.
const SHIFT: f64 = 1e-3;

pub(super) struct Eigenbasis {
    axis: i64,
    basis: Orthogonal,
    /// The first k columns of C, in this basis.
    covariance: Tensor,
}

impl Eigenbasis {
    /// For an `axis` of that `length`, with k = `rank`, in the dtype and on the device of `like`.
    pub fn new(axis: i64, [length, rank]: [i64; 2], mut random: Random, like: &Tensor) -> Self {
        let covariance = Tensor::zeros([length, rank], (like.kind(), like.device()));
        let basis = if rank == length {
            Orthogonal::Dense(leading_coordinates(&covariance))
        } else {
            // Not the first coordinates, which may all be inputs that never vary.
            let drawn = Vec::from_iter((0..length * rank).map(|_| random.normal()));
            let drawn = Tensor::from_slice(&drawn).view([length, rank]);
            Orthogonal::starting_with(&drawn.to_kind(like.kind()).to_device(like.device()))
        };
        Self { axis, basis, covariance }
    }

    /// Rewrites `matrix` in this basis.
    pub fn project(&self, matrix: &mut Tensor) {
        self.basis.project(matrix, self.axis);
    }

    pub fn project_back(&self, matrix: &mut Tensor) {
        self.basis.project_back(matrix, self.axis);
    }

    /// Moves C by `weight` toward the covariance of a gradient that has been projected.
    pub fn observe(&mut self, projected: &Tensor, weight: f64) {
        let samples = self.along_rows(projected);
        let leading = samples.narrow(1, 0, self.rank());
        _ = self.covariance.lerp_(&samples.tr().mm(&leading), weight);
    }

    /// Takes one step of the iteration, and carries a projected `second_moment` into the new basis.
    pub fn renew(&mut self, second_moment: &Tensor) {
        let (rank, mut old) = (self.rank(), leading_coordinates(&self.covariance));
        let mut covariance = self.covariance.shallow_clone();
        let scale =
            covariance.diagonal(0, 0, 1).abs().mean(None).clamp_min(f32::MIN_POSITIVE as f64);
        self.basis.project_back(&mut old, 0);
        self.basis.project_back(&mut covariance, 0);
        self.basis = Orthogonal::starting_with(&(&covariance / scale + &old * SHIFT));
        self.basis.project(&mut old, 0);
        self.basis.project(&mut covariance, 0);

        // Entry (i, j) is the cosine between old vector i and new vector j.
        let overlap = old.narrow(0, 0, rank).tr();
        self.covariance = covariance.mm(&overlap);
        let (moment, shares) = (self.along_rows(second_moment), overlap.square());
        let mut leading = moment.narrow(1, 0, rank);
        // What a new vector has from outside the old ones counts as a typical coordinate.
        let unexplained = (1.0f64 - shares.sum_dim_intlist(0, true, None)).clamp_min(0.0);
        let carried = leading.mm(&shares) + moment.mean_dim(1, true, None) * unexplained;
        leading.copy_(&carried);
    }

    pub fn state(&mut self, state: &mut State) {
        state.field("covariance", &mut self.covariance);
        self.basis.state(state);
    }

    fn rank(&self) -> i64 {
        self.covariance.size()[1]
    }

    /// A view whose rows lie along the axis.
    fn along_rows(&self, matrix: &Tensor) -> Tensor {
        matrix.transpose(self.axis, 1)
    }
}

/// The first columns of the identity, in the shape of `like`.
fn leading_coordinates(like: &Tensor) -> Tensor {
    like.zeros_like().fill_diagonal_(1.0, false)
}

#[cfg(test)]
mod tests {
    use tch::{Device, Kind};

    use super::*;
    use crate::math::random::Purpose;

    #[test]
    fn a_few_reflections_find_the_leading_eigenvectors_and_keep_lengths() {
        let options = (Kind::Double, Device::Cpu);
        // The first coordinates never vary, and the others' covariance has a steep spectrum.
        let mixed = Tensor::arange(30 * 40, options).square().sin().view([30, 40]);
        let samples = mixed * Tensor::logspace(0.0, -29.0, 30, 1.3, options).unsqueeze(1);
        _ = samples.narrow(1, 0, 5).zero_();
        let wanted = samples.tr().mm(&samples).linalg_eigvalsh("L").flip(0).narrow(0, 0, 4);
        for axis in [0, 1] {
            let gradient = samples.transpose(axis, 1).contiguous();
            let mut basis = Eigenbasis::new(axis, [40, 4], Random::new(0, Purpose::Rule), &samples);
            let mut projected = gradient.copy();
            for _ in 0..150 {
                basis.observe(&projected, 0.5);
                basis.renew(&projected.square());
                projected = gradient.copy();
                basis.project(&mut projected);
            }
            let variances = projected.square().sum_dim_intlist(1 - axis, false, None);
            assert!(variances.narrow(0, 0, 4).allclose(&wanted, 1e-9, 0.0, false), "{variances}");
            assert!(projected.norm().allclose(&gradient.norm(), 1e-12, 0.0, false));
            basis.project_back(&mut projected);
            assert!(projected.allclose(&gradient, 0.0, 1e-12, false));
        }
    }
}

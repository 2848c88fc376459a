//! An orthogonal basis for one axis of each matrix in a stack, whose first k vectors follow the
//! leading eigenvectors of the gradients' covariance C along that axis, by orthogonal iteration.
//! The zeros that pad a matrix stay zeros, and change nothing.

use std::ops::Range;

use tch::Tensor;

use super::orthogonal::{Orthogonal, Way};
use crate::io::state::State;
use crate::math::matmul::product;
use crate::math::random::Random;

/// What is added to C, as a share of the leading eigenvalues' mean. Directions that no gradient has
/// shown then stay where they are, and aren't set by rounding.
const SHIFT: f64 = 1e-3;

pub(super) struct Eigenbasis {
    pub axis: i64,
    basis: Orthogonal,
    /// The first k columns of C, in this basis.
    covariance: Tensor,
    /// Each matrix's own length along the axis.
    lengths: Tensor,
}

/// What takes a second moment from the old basis to the new.
pub(super) struct Overlap {
    /// The squared cosines between the old leading vectors and the new.
    shares: Tensor,
    /// What a new vector has from outside the old ones counts as a typical coordinate. This is that
    /// share over the number of coordinates.
    unexplained: Tensor,
}

impl Eigenbasis {
    /// For an `axis` of that `length`, with k = `rank`, in the dtype and on the device of `like`.
    /// Each of the `members` has its own length.
    pub fn new(
        axis: i64,
        [length, rank]: [i64; 2],
        members: &[(i64, Random)],
        like: &Tensor,
    ) -> Self {
        let shape = [members.len() as i64, length, rank];
        let placed =
            |values: Vec<f64>| Tensor::from_slice(&values).to_kind(like.kind()).to(like.device());
        let covariance = Tensor::zeros(shape, (like.kind(), like.device()));
        let basis = if rank == length {
            Orthogonal::Dense(leading_coordinates(&covariance))
        } else {
            // Not the first coordinates, which may all be inputs that never vary.
            let draw = |&(own, mut random): &(i64, Random)| {
                (0..length * rank)
                    .map(move |at| if at < own * rank { random.normal() } else { 0.0 })
            };
            Orthogonal::starting_with(&placed(members.iter().flat_map(draw).collect()).view(shape))
        };
        let lengths = placed(members.iter().map(|&(own, _)| own as f64).collect()).view([-1, 1, 1]);
        Self { axis, basis, covariance, lengths }
    }

    /// That of some `members`, in the same memory.
    pub fn of(&self, members: &Range<i64>) -> Self {
        let part = |all: &Tensor| all.slice(0, members.start, members.end, 1);
        let (covariance, lengths) = (part(&self.covariance), part(&self.lengths));
        Self { axis: self.axis, basis: self.basis.map(part), covariance, lengths }
    }

    pub fn turn(&self, matrices: Tensor, way: Way) -> Tensor {
        self.basis.turn(matrices, self.axis, way)
    }

    /// Moves C by `weight` toward the covariance of gradients that have been projected.
    pub fn observe(&mut self, projected: &Tensor, weight: f64) {
        let samples = self.along_rows(projected);
        let leading = samples.narrow(2, 0, self.rank());
        _ = self.covariance.lerp_(&product(&samples.mt(), &leading), weight);
    }

    /// Takes one step of the iteration.
    pub fn renew(&mut self) -> Overlap {
        let (rank, covariance) = (self.rank(), &self.covariance);
        let trace = covariance.diagonal(0, 1, 2).abs().sum_dim_intlist(1, false, None);
        let scale = trace.view([-1, 1, 1]) / self.lengths.clamp_max(rank);
        // The old vectors and C's columns, side by side.
        let both = Tensor::cat(&[&leading_coordinates(covariance), covariance], 2);
        let both = self.basis.turn(both, 0, Way::Back);
        let [old, covariance] = [0, rank].map(|first| both.narrow(2, first, rank));
        let scale = scale.clamp_min(f32::MIN_POSITIVE as f64);
        let basis = Orthogonal::starting_with(&(old * SHIFT).addcdiv(&covariance, &scale));
        for ((_, kept), (_, new)) in self.basis.tensors().into_iter().zip(basis.tensors()) {
            kept.shallow_clone().copy_(new);
        }

        let both = basis.turn(both, 0, Way::Into);
        // Entry (i, j) is the cosine between old vector i and new vector j.
        let cosines = both.narrow(2, 0, rank).narrow(1, 0, rank).mt();
        self.covariance.copy_(&product(&both.narrow(2, rank, rank), &cosines));
        let shares = cosines.square();
        let unexplained = (1.0f64 - shares.sum_dim_intlist(1, true, None)).clamp_min(0.0);
        Overlap { shares, unexplained: unexplained / &self.lengths }
    }

    /// Takes a projected `second_moment` into the basis that was just renewed.
    pub fn carry(&self, second_moment: &Tensor, overlap: &Overlap) {
        let moment = self.along_rows(second_moment);
        let leading = moment.narrow(2, 0, self.rank());
        // In the moment's own layout.
        let carried = match self.axis {
            0 => product(&overlap.shares.mt(), &leading.mt()).mt(),
            _ => product(&leading, &overlap.shares),
        };
        _ = carried.addcmul_out(
            &leading,
            &moment.sum_dim_intlist(2, true, None),
            &overlap.unexplained,
        );
    }

    /// That of one `member`, without its padding.
    pub fn state(&self, member: i64, length: i64, state: &mut State) {
        for (name, all) in
            [("covariance", &self.covariance)].into_iter().chain(self.basis.tensors())
        {
            state.in_place(name, &all.get(member).narrow(0, 0, length).slice(1, 0, length, 1));
        }
    }

    fn rank(&self) -> i64 {
        self.covariance.size()[2]
    }

    /// A view whose rows lie along the axis.
    fn along_rows(&self, matrices: &Tensor) -> Tensor {
        matrices.transpose(1 + self.axis, 2)
    }
}

/// The first columns of the identity, in the shape of `like`.
fn leading_coordinates(like: &Tensor) -> Tensor {
    let columns = like.zeros_like();
    _ = columns.diagonal(0, 1, 2).fill_(1.0);
    columns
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
            let gradient = samples.transpose(axis, 1).contiguous().unsqueeze(0);
            let mut basis =
                Eigenbasis::new(axis, [40, 4], &[(40, Random::new(0, Purpose::Rule))], &samples);
            let mut projected = gradient.copy();
            for _ in 0..150 {
                basis.observe(&projected, 0.5);
                basis.renew();
                projected = basis.turn(gradient.copy(), Way::Into);
            }
            let variances = projected.get(0).square().sum_dim_intlist(1 - axis, false, None);
            assert!(variances.narrow(0, 0, 4).allclose(&wanted, 1e-9, 0.0, false), "{variances}");
            assert!(projected.norm().allclose(&gradient.norm(), 1e-12, 0.0, false));
            assert!(basis.turn(projected, Way::Back).allclose(&gradient, 0.0, 1e-12, false));
        }
    }
}

//! The arithmetic that step rules are written in.

use tch::{Device, Kind, Tensor};

use super::deferred::Deferred;
use super::vector_loops;
use super::vector_loops::SAFE_SQUARES;
pub(crate) use crate::device::slices::to_host;

/// Operations on a flat parameter vector. Each leaves its arguments as they are, so a rule can
/// keep an old point by keeping the tensor, without copying it.
///
/// ```
/// use autostep::{FlatVector, tch::Tensor};
///
/// let x = Tensor::from_slice(&[3.0, 4.0]);
/// let halved = x.plus(-0.5, &x);
/// assert_eq!(halved.length(), 2.5);
/// ```
pub trait FlatVector {
    /// `self + factor · direction`, in one pass over memory.
    fn plus(&self, factor: f64, direction: &Tensor) -> Tensor;

    /// The inner product.
    fn inner_product(&self, other: &Tensor) -> f64;

    /// The Euclidean norm.
    fn length(&self) -> f64;

    /// The Euclidean norm of `self − other`.
    fn distance(&self, other: &Tensor) -> f64;

    /// The machine epsilon of the vector's dtype.
    fn epsilon(&self) -> f64;

    /// The largest finite number of the vector's dtype.
    fn largest_value(&self) -> f64;
}

impl FlatVector for Tensor {
    fn plus(&self, factor: f64, direction: &Tensor) -> Tensor {
        // A factor past the dtype's range would be an error in libtorch. Held at the edge, it
        // makes the non-finite point that callers look for.
        let factor = factor.clamp(-self.largest_value(), self.largest_value());
        vector_loops::plus(self, factor, direction).unwrap_or_else(|| {
            // tch has no `alpha` on `add`.
            self.addcmul(direction, &Tensor::scalar_tensor(factor, (self.kind(), self.device())))
        })
    }

    fn inner_product(&self, other: &Tensor) -> f64 {
        dot(self, other).item()
    }

    fn length(&self) -> f64 {
        Norm::of(self).item()
    }

    fn distance(&self, other: &Tensor) -> f64 {
        Norm::between(self, other).item()
    }

    fn epsilon(&self) -> f64 {
        if self.kind() == Kind::Double { f64::EPSILON } else { f32::EPSILON.into() }
    }

    fn largest_value(&self) -> f64 {
        if self.kind() == Kind::Double { f64::MAX } else { f32::MAX.into() }
    }
}

/// As [`FlatVector::inner_product`], without waiting for a device.
pub(crate) fn dot(left: &Tensor, right: &Tensor) -> Deferred {
    vector_loops::inner_product(left, right)
        .map_or_else(|| Deferred::of(&left.dot(right)), Deferred::from)
}

/// As [`FlatVector::plus`], for a `factor` that may still be on the device.
pub(crate) fn plus_deferred(x: &Tensor, factor: &Deferred, direction: &Tensor) -> Tensor {
    match x.device() {
        Device::Cpu => x.plus(factor.item(), direction),
        _ => x.addcmul(direction, &factor.to_tensor(x)),
    }
}

/// A Euclidean norm that waits on its device, as a [`Deferred`] does.
pub(crate) struct Norm {
    squared: Deferred,
    /// To measure again if the squares have left their range.
    vector: Tensor,
}

impl Norm {
    pub fn of(vector: &Tensor) -> Self {
        Self { squared: dot(vector, vector), vector: vector.shallow_clone() }
    }

    pub fn between(left: &Tensor, right: &Tensor) -> Self {
        match vector_loops::squared_distance(left, right).filter(|sum| SAFE_SQUARES.contains(sum)) {
            Some(squared) => Self { squared: squared.into(), vector: Tensor::new() },
            None => Self::of(&(left - right)),
        }
    }

    pub fn item(&self) -> f64 {
        let squared = self.squared.item();
        if SAFE_SQUARES.contains(&squared) {
            return squared.sqrt();
        }
        let largest = self.vector.abs().max().double_value(&[]);
        if largest == 0.0 || !largest.is_finite() {
            return largest;
        }
        let scaled = &self.vector / largest;
        largest * scaled.inner_product(&scaled).sqrt()
    }
}

/// The root mean square of a flat vector's entries.
pub(crate) fn rms(x: &Tensor) -> f64 {
    x.length() / (x.numel() as f64).sqrt()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cpu_loops_agree_with_libtorch_at_any_length() {
        for (kind, tolerance) in [(Kind::Float, 1e-5), (Kind::Double, 1e-13)] {
            for length in [1, 31, 32, 1000, 100_003] {
                let ramp = Tensor::arange(length, (Kind::Double, Device::Cpu));
                let (a, b) = (ramp.cos() + 2.0, ramp.sin() + 1.0);
                let (x, y) = (a.to_kind(kind), b.to_kind(kind));
                let is_near = |ours: f64, exact: Tensor| {
                    (ours / exact.double_value(&[]) - 1.0).abs() < tolerance
                };
                assert!(is_near(x.inner_product(&y), a.dot(&b)), "{kind:?} {length}");
                assert!(is_near(x.distance(&y), (&a - &b).norm()), "{kind:?} {length}");
                assert!(
                    (x.plus(-0.3, &y) - (a - b * 0.3)).abs().max().double_value(&[]) < tolerance
                );
            }
        }
    }

    #[test]
    fn strided_and_tracked_vectors_go_to_libtorch() {
        let every_other = Tensor::from_slice(&[3.0, 9.0, 4.0, 9.0]).slice(0, 0, None, 2);
        assert_eq!(every_other.length(), 5.0);
        let tracked = Tensor::from_slice(&[1.0]).set_requires_grad(true);
        assert!(tracked.plus(2.0, &tracked).requires_grad());
    }

    #[test]
    fn length_survives_squares_that_leave_the_range() {
        for scale in [1e-200, 1e200, 1.0] {
            let length = Tensor::from_slice(&[3.0 * scale, 4.0 * scale]).length();
            assert!((length / scale - 5.0).abs() < 1e-14, "{length}");
        }
        assert!((Tensor::from_slice(&[3e30f32, 4e30]).length() / 5e30 - 1.0).abs() < 1e-6);
        assert_eq!(Tensor::from_slice(&[0.0, 0.0]).length(), 0.0);
        assert!(Tensor::from_slice(&[1.0, f64::NAN]).length().is_nan());
    }
}

//! The non-smooth part h of an objective, and its proximal map.

use tch::{Kind, Tensor};

use crate::math::vector::FlatVector;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Penalty {
    /// weight·‖x‖₁ over the first `entries` entries.
    L1 { weight: f64, entries: i64 },
    /// 0 within [0, upper]ⁿ, and infinite outside.
    Box { upper: f64 },
    /// weight times the sum of the singular values of x as a matrix of `rows` rows.
    Nuclear { weight: f64, rows: i64 },
}

impl Penalty {
    pub fn value(self, x: &Tensor) -> f64 {
        let sum = |values: Tensor| values.sum(Kind::Double).double_value(&[]);
        match self {
            Self::L1 { weight, entries } => weight * sum(x.narrow(0, 0, entries).abs()),
            Self::Box { upper } if x.clamp(0.0, upper).equal(x) => 0.0,
            Self::Box { .. } => f64::INFINITY,
            Self::Nuclear { .. } if !x.length().is_finite() => f64::INFINITY,
            Self::Nuclear { weight, rows } => weight * sum(x.view([rows, -1]).svd(true, false).1),
        }
    }

    pub fn prox(self, x: Tensor, step_size: f64) -> Tensor {
        let largest = x.largest_value();
        match self {
            Self::L1 { weight, entries } => {
                let threshold = (weight * step_size).min(largest);
                let shrinkage = x.clamp(-threshold, threshold);
                _ = shrinkage.slice(0, entries, None, 1).zero_();
                x - shrinkage
            }
            Self::Box { upper } => x.clamp(0.0, upper),
            // libtorch refuses to decompose it. The run loop will find it diverged.
            Self::Nuclear { .. } if !x.length().is_finite() => x,
            Self::Nuclear { weight, rows } => {
                let (left, values, right) = x.view([rows, -1]).svd(true, true);
                (left * (values - weight * step_size).relu()).mm(&right.tr()).reshape([-1])
            }
        }
    }
}

//! The convex functions h by which the non-Euclidean methods measure a step. B is ∇²h.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tch::{Kind, Tensor};

use crate::math::vector::FlatVector;

#[derive(Clone, Copy, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Geometry {
    /// ‖x‖²/2
    #[default]
    Euclidean,
    /// ‖x‖²/2 + ‖x‖⁴/4
    Quartic,
    /// Σ xᵢ·asinh xᵢ − √(1 + xᵢ²)
    Hyperbolic,
}

impl Geometry {
    /// ∇h(x)
    pub fn gradient(self, x: &Tensor) -> Tensor {
        match self {
            Self::Euclidean => x.shallow_clone(),
            Self::Quartic => x * (1.0 + x.inner_product(x)),
            Self::Hyperbolic => x.asinh(),
        }
    }

    /// The x at which ∇h is `dual`.
    pub fn point_of(self, dual: Tensor) -> Tensor {
        match self {
            Self::Euclidean => dual,
            Self::Quartic => {
                // The real root of r + r³ = ‖dual‖, in a form with no cancellation.
                let unit = 2.0 / 3f64.sqrt();
                let length = unit * ((3.0 * dual.length() / unit).asinh() / 3.0).sinh();
                dual / (1.0 + length * length)
            }
            Self::Hyperbolic => dual.sinh(),
        }
    }

    /// B(x) times `vector`.
    pub fn hvp(self, x: &Tensor, vector: &Tensor) -> Tensor {
        match self {
            Self::Euclidean => vector.shallow_clone(),
            Self::Quartic => {
                (vector * (1.0 + x.inner_product(x))).plus(2.0 * x.inner_product(vector), x)
            }
            Self::Hyperbolic => vector / hypot_with_one(x),
        }
    }

    /// B(x)⁻¹ times `vector`.
    pub fn inverse_hvp(self, x: &Tensor, vector: &Tensor) -> Tensor {
        match self {
            Self::Euclidean => vector.shallow_clone(),
            Self::Quartic => {
                let squared = x.inner_product(x);
                let along = 2.0 * x.inner_product(vector) / (1.0 + 3.0 * squared);
                vector.plus(-along, x) / (1.0 + squared)
            }
            Self::Hyperbolic => vector * hypot_with_one(x),
        }
    }

    /// Bregman's h(x + d) − h(x) − ⟨∇h(x), d⟩ and its gradient in d. As written, rounding would
    /// swamp both for a short d.
    pub fn divergence(self, x: &Tensor, d: &Tensor) -> (f64, Tensor) {
        match self {
            Self::Euclidean => (d.inner_product(d) / 2.0, d.shallow_clone()),
            Self::Quartic => {
                let (scale, squared) = (1.0 + x.inner_product(x), d.inner_product(d));
                let growth = 2.0 * x.inner_product(d) + squared;
                let gradient = (d * (scale + growth)).plus(growth, x);
                (scale * squared / 2.0 + growth * growth / 4.0, gradient)
            }
            Self::Hyperbolic => {
                let y = x + d;
                let (at_x, at_y) = (hypot_with_one(x), hypot_with_one(&y));
                // d/(cosh a + cosh b) is tanh((b − a)/2), for x = sinh a and y = sinh b.
                let half = d / (&at_x + &at_y);
                let is_near = half.abs().lt(0.5);
                let change = (half.atanh() * 2.0).where_self(&is_near, &(y.asinh() - x.asinh()));
                let value = &y * &change - half * (x + &y);
                (value.sum(Kind::Double).double_value(&[]), change)
            }
        }
    }
}

/// √(1 + xᵢ²)
fn hypot_with_one(x: &Tensor) -> Tensor {
    x.hypot(&x.ones_like())
}

//! What the rules of Wilson, Mackey and Wibisono share: the order p, the rescaled step σ, and the
//! choice between the whole gradient and one coordinate of it.

use schemars::JsonSchema;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tch::Tensor;

use crate::io::state::State;
use crate::math::random::{Purpose, Random};
use crate::rule::Setting;

/// p, which is over 1 and may be infinite.
#[derive(Clone, Copy, JsonSchema)]
#[schemars(extend("type" = ["number", "string"], "pattern" = "^\\.?inf$"))]
pub(crate) struct Order(pub f64);

impl Default for Order {
    fn default() -> Self {
        Self(4.0)
    }
}

impl Order {
    /// σ(g) = s/‖g‖^((p − 2)/(p − 1)), and 0 for a zero gradient, along which there is no step.
    pub fn step(self, step_size: f64, gradient_norm: f64) -> f64 {
        let exponent = 1.0 - 1.0 / (self.0 - 1.0);
        if gradient_norm == 0.0 { 0.0 } else { step_size / gradient_norm.powf(exponent) }
    }
}

impl<'de> Deserialize<'de> for Order {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        match f64::deserialize(input)? {
            order if order > 1.0 => Ok(Self(order)),
            order => Err(Error::custom(format!("must be greater than 1, or inf, not {order}"))),
        }
    }
}

impl Serialize for Order {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        // JSON has no infinity.
        if self.0.is_finite() { out.serialize_f64(self.0) } else { out.serialize_str("inf") }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Along {
    Gradient,
    OneCoordinate,
}

pub(crate) struct Directions {
    along: Along,
    random: Random,
    drawn: u64,
}

impl Directions {
    pub fn new(along: Along, setting: &Setting) -> Self {
        Self { along, random: Random::new(setting.seed, Purpose::Rule), drawn: 0 }
    }

    /// g, or gᵢeᵢ for a uniformly drawn i.
    pub fn pick(&mut self, gradient: Tensor) -> Tensor {
        if self.along == Along::Gradient {
            return gradient;
        }
        self.drawn += 1;
        let coordinate = self.random.fork(self.drawn).below(gradient.numel()) as i64;
        let direction = gradient.zeros_like();
        direction.get(coordinate).copy_(&gradient.get(coordinate));
        direction
    }

    pub fn state(&mut self, state: &mut State) {
        state.field("coordinates_drawn", &mut self.drawn);
    }
}

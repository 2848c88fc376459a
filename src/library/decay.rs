//! Weight decay as a term of a caller's loss: (λ/2)‖x‖².

use tch::Tensor;

use crate::math::vector::FlatVector;
use crate::objective::{Evaluated, Wanted};

/// λ
#[derive(Clone, Copy)]
pub(super) struct Decay(pub f64);

impl Decay {
    pub fn add_to(self, (loss, vector): Evaluated, x: &Tensor, wanted: Wanted) -> Evaluated {
        if self.0 == 0.0 {
            return (loss, vector);
        }
        let along = if let Wanted::Hvp(direction) = wanted { direction } else { x };
        (loss + x.inner_product(x) * (self.0 / 2.0), vector.map(|own| own.plus(self.0, along)))
    }
}

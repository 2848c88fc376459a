//! Averages of the iterates: x̄ ← x̄ + c·(x − x̄).

use tch::Tensor;

use crate::io::state::State;
use crate::math::fused::{Elements, fused};
use crate::rule::Setting;

/// c at step `t`, from 1, for an average that weighs step t by about t to the `power`. A power of 0
/// gives the plain mean.
pub(crate) fn polynomial_weight(t: u64, power: f64) -> f64 {
    (1.0 + power) / (t as f64 + power)
}

/// Schedule-Free's sequences: z takes the steps, x is their average, and the gradients are taken
/// between the two.
pub(crate) struct Averaged {
    pub x: Tensor,
    z: Tensor,
    /// It follows from the other two, and is rewritten by the pass that makes them.
    y: Option<Tensor>,
    /// β
    momentum: f64,
}

impl Averaged {
    pub fn new(setting: &Setting, momentum: f64) -> Self {
        Self { x: setting.start(), z: setting.start.copy(), y: None, momentum }
    }

    /// y = (1 − β)z + βx, which holds only until the next update.
    pub fn between(&mut self) -> Tensor {
        let (_, _, [_, y]) = self.update(0.0);
        y.shallow_clone()
    }

    /// The formula that gives z this `weight` c, the x that it reads, and the z and y that it changes.
    pub fn update(&mut self, weight: f64) -> (Averaging, &Tensor, [&mut Tensor; 2]) {
        let Self { x, z, y, momentum } = self;
        let (x, momentum) = (&*x, *momentum);
        let y = y.get_or_insert_with(|| {
            let ([y], []) = fused!([&*z, x], [], |[z, x], []| ([z.lerp(x, momentum)], []));
            y
        });
        (Averaging { weight, momentum }, x, [z, y])
    }

    pub fn iterates(&mut self) -> Vec<Tensor> {
        vec![self.between(), self.x.shallow_clone(), self.z.shallow_clone()]
    }

    pub fn state(&mut self, state: &mut State) {
        state.field("x", &mut self.x);
        state.field("z", &mut self.z);
        self.y = None;
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Averaging {
    weight: f64,
    momentum: f64,
}

impl Averaging {
    /// After `z` has stepped, gives x + c·(z − x), and moves `y` between the two.
    #[inline(always)]
    pub fn follow<E: Elements>(self, x: &E, z: &E, y: &mut E) -> E {
        let x = x.lerp(z, self.weight);
        *y = z.lerp(&x, self.momentum);
        x
    }
}

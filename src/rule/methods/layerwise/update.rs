//! The arithmetic of a step, on all tensors at once:
//!
//! ```text
//! u = Rᵀ·clip(Rg/(√v̂ + eps), ±3)
//! z ← z − s·u − φ·z − s·λ·y           x ← x + 4/(t + 3)·(z − x)    y = x + a·(z − x)
//! ```

use crate::math::deferred::DeferredList;
use crate::rule::parts::eigenbases::{Eigenbases, Timetable};
use crate::rule::prelude::*;

/// eps as a share of the tensor's mean √v̂. Directions with far less gradient hold mostly noise.
const DAMPING: f64 = 0.03;
/// And of all gradients' size, for a tensor whose own is only rounding, as a bias's is before a
/// BatchNorm.
pub(super) const OVERALL_DAMPING: f64 = 1e-4;
/// Keeps a zero gradient from 0/0.
const MIN_EPS: f64 = 1e-30;
/// The most that an entry counts for, in units of √v̂, which lags when a basis turns.
const CLIP: f64 = 3.0;

/// One tensor's numbers. By default it stays put.
#[derive(Clone, Copy, Default)]
pub(super) struct Plan {
    /// h, the factor on its gradient.
    pub scale: f64,
    /// That of the gradient's square in v.
    pub weight: f64,
    pub step_size: f64,
    /// φ, and 1 over the size from which an entry is spared it.
    pub fading: f64,
    pub sparing: f64,
    /// s·λ
    pub decay: f64,
    /// How far x moves toward z.
    pub averaging: f64,
    /// a
    pub lead: f64,
    pub due: Timetable,
}

/// Those of x² and g·(z − x) before a tensor's step, and of √v̂ in the gradient's own unit.
#[derive(Clone, Copy, Default)]
pub(super) struct Sums {
    pub xx: f64,
    pub gd: f64,
    pub roots: f64,
}

/// They are read with the next gradient, so that a step waits for its device once.
pub(super) struct UnreadSums {
    plans: Vec<Plan>,
    sums: [DeferredList; 3],
}

impl UnreadSums {
    /// `None` for a tensor that stayed put.
    pub fn of(&self, tensor: usize) -> Option<Sums> {
        let ([xx, gd, roots], scale) =
            (self.sums.each_ref().map(|sums| sums.items()[tensor]), self.plans[tensor].scale);
        (scale > 0.0).then_some(Sums { xx, gd, roots: roots / scale })
    }
}

pub(super) struct Iterates {
    pub x: Tensor,
    /// It follows from x and z.
    pub y: Option<Tensor>,
    pub z: Tensor,
    /// Packed, and in the bases.
    pub v: Tensor,
    pub bases: Eigenbases,
}

impl Iterates {
    /// With each tensor's `leads`, or none before the first step.
    pub fn y(&mut self, leads: impl ExactSizeIterator<Item = f64>) -> Tensor {
        let Self { x, y, z, bases: Eigenbases { packing, .. }, .. } = self;
        let y = y.get_or_insert_with(|| {
            if leads.len() == 0 {
                return x.copy();
            }
            let [lead] = packing.numbers(&Vec::from_iter(leads.map(|lead| [lead])));
            let ([y], []) = fused!(
                packing,
                [&packing.pack(x), &packing.pack(z), &lead],
                [],
                |[x, z, lead], []| { ([x.lerp_tensor(z, lead)], []) }
            );
            packing.unpack(y)
        });
        y.shallow_clone()
    }

    /// From `y`, by its packed `gradient`. `gradient_size` is the usual rms of all tensors' gradients.
    pub fn step(
        &mut self,
        y: &Tensor,
        gradient: &Tensor,
        gradient_size: f64,
        plans: Vec<Plan>,
    ) -> UnreadSums {
        let Self { v, bases, .. } = self;
        let numbers = |(plan, &length): (&Plan, &usize)| {
            let Plan { scale, weight, step_size, fading, sparing, decay, averaging, lead, .. } =
                *plan;
            [
                scale,
                weight,
                DAMPING / length as f64,
                step_size,
                fading,
                sparing,
                decay,
                averaging,
                lead,
            ]
        };
        let [scale, weight, damping, step_size, fading, sparing, decay, averaging, lead] = bases
            .packing
            .numbers(&Vec::from_iter(plans.iter().zip(&bases.packing.lengths).map(numbers)));

        let ([mut u], []) =
            fused!(&bases.packing, [gradient, &scale], [], |[g, scale], []| ([g * scale], []));
        bases.project(&u, |at| plans[at].due);
        let ([], [roots]) = fused!(&bases.packing, [&u, &weight], [v], |[g, weight], [v]| {
            *v = v.lerp_tensor(&g.square(), weight);
            ([], [v.sqrt()])
        });
        let (total, least) =
            (bases.packing.spread(&roots), OVERALL_DAMPING * gradient_size + MIN_EPS);
        let ([], []) =
            fused!(&bases.packing, [v, &total, &damping], [&mut u], |[v, total, damping], [g]| {
                let eps = total * damping + least;
                *g = (&*g / (v.sqrt() + eps)).clamp(-CLIP, CLIP);
                ([], [])
            });
        bases.project_back(&u);
        bases.renew(v, |at| plans[at].due);

        let (packing, decays) = (&bases.packing, plans.iter().any(|plan| plan.decay != 0.0));
        let [x, mut y, mut z] = [&self.x, y, &self.z].map(|flat| packing.pack(flat));
        let given = [&u, gradient, &x, &step_size, &fading, &sparing, &decay, &averaging, &lead];
        // The last x may still be in use, so the next is a new tensor.
        let ([x], [xx, gd]) = fused!(packing, given, [&mut y, &mut z], |given, [y, z]| {
            let [u, g, x, step_size, fading, sparing, decay, averaging, lead] = given;
            // The rotation would spread the step to entries that have no gradient.
            let (d, is_used) = (&*z - x, g.ne(0.0));
            let noise = &*z - (&*z * sparing).clamp(-1.0, 1.0).square() * &*z;
            *z = &*z - (u * step_size).addcmul(fading, &noise) * &is_used;
            if decays {
                *z = &*z - &*y * decay * d.ne(0.0).logical_or(&is_used);
            }
            let next = x.lerp_tensor(z, averaging);
            *y = next.lerp_tensor(z, lead);
            ([next], [x.square(), g * d])
        });
        let [x, y, z] = [x, y, z].map(|packed| packing.unpack(packed));
        (self.x, self.y, self.z) = (x, Some(y), z);
        UnreadSums { plans, sums: [xx, gd, roots].each_ref().map(DeferredList::of) }
    }
}

//! Shortcuts for a network that begins with a wide linear layer. On inputs X, with S the loss's
//! slope in that layer's outputs Z, its gradient is SᵀX, whose rank is at most the batch's size.
//! With K = XXᵀ, plus 1 for a bias, two things that rules ask need no pass over its weights:
//!
//! ```text
//! after a step of size s:     Z⁺ = Z − s·KS
//! against another slope S′:   ‖Δ gradient‖² = ⟨K, (S − S′)(S − S′)ᵀ⟩
//! ```

use std::cell::OnceCell;

use tch::Tensor;

use super::kernels::{self, Tape};
use super::loss;
use super::network::{Mode, Network, Op, Pass, Statistics};
use crate::objective::Batch;
use crate::vector::{FlatVector, SAFE_SQUARES};

/// Where the first layer ends.
#[derive(Clone, Copy)]
pub(super) struct Seam {
    pub ops: usize,
    /// Its entries in the flat vector.
    entries: i64,
    parameters: usize,
}

impl Seam {
    /// `None` unless the products with K cost clearly less than one with the weights.
    pub fn find(network: &Network, samples: usize) -> Option<Self> {
        let first = network.ops.iter().position(|op| !matches!(op, Op::Flatten))?;
        let Op::Linear { weight, bias } = network.ops[first] else { return None };
        let [outputs, inputs] = network.parameters[weight].shape[..] else { return None };
        let entries = outputs * (inputs + i64::from(bias.is_some()));
        let seam = Self { ops: first + 1, entries, parameters: 1 + usize::from(bias.is_some()) };
        let pays = 2 * samples as i64 * (inputs + outputs) <= inputs * outputs;
        (pays && entries < network.size as i64).then_some(seam)
    }

    fn rest(self, x: &Tensor) -> Tensor {
        x.slice(0, self.entries, None, 1)
    }
}

/// What the latest gradient left behind.
pub(super) struct Factored {
    pub seam: Seam,
    pub batch: Batch,
    pub x: Tensor,
    pub gradient: Tensor,
    pub inputs: Tensor,
    pub targets: Tensor,
    /// Z and S.
    pub outputs: Tensor,
    pub slope: Tensor,
    /// K and KS, once they are needed.
    pub products: [OnceCell<Tensor>; 2],
}

impl Factored {
    /// Whether this is the very `gradient` that was given out for `batch`.
    pub fn is_of(&self, batch: &Batch, gradient: &Tensor) -> bool {
        self.batch.is_same_as(batch) && self.gradient.is_set_to(gradient)
    }

    fn gram(&self) -> &Tensor {
        let bias = (self.seam.parameters - 1) as f32;
        self.products[0].get_or_init(|| kernels::gram(&self.inputs.flatten(1, -1), bias))
    }

    fn mode(&self) -> Mode<'_> {
        Mode::Train { batch: &self.batch, momentum: None }
    }

    /// The mean loss at x − `step_size`·gradient.
    pub fn loss_after(&self, network: &Network, statistics: &[Statistics], step_size: f64) -> f64 {
        let drift = self.products[1].get_or_init(|| self.gram().mm(&self.slope).view([-1]));
        let outputs = self.outputs.view([-1]).plus(-step_size, drift).view_as(&self.outputs);
        let rest = self.seam.rest(&self.x).plus(-step_size, &self.seam.rest(&self.gradient));
        let weights = &network.views_after(self.seam.parameters, &rest);
        let pass = Pass { weights, statistics, mode: self.mode() };
        let logits = Tape::new(&pass, None).run(&network.ops[self.seam.ops..], &outputs, false).0;
        loss::with_slope(&logits, &self.targets, 0.0).0 / self.batch.size() as f64
    }

    /// The distance to the gradient at `other`, unless its square is out of range.
    pub fn distance_to(
        &self,
        network: &Network,
        statistics: &[Statistics],
        other: &Tensor,
    ) -> Option<f64> {
        let (first, later) = network.ops.split_at(self.seam.ops);
        let pass = Pass { weights: &network.views(other), statistics, mode: self.mode() };
        let outputs = Tape::new(&pass, None).run(first, &self.inputs, false).0;
        let rest = self.seam.rest(other).empty_like();
        let parts = network.views_after(self.seam.parameters, &rest);
        let (logits, way) = Tape::new(&pass, Some(&parts)).run(later, &outputs, true);
        let share = 1.0 / self.batch.size() as f64;
        let slope = way.go_back(loss::with_slope(&logits, &self.targets, share).1)?;
        let change = slope.reshape([-1]).plus(-1.0, &self.slope.view([-1])).view_as(&slope);
        let of_first =
            kernels::gram(&change, 0.0).view([-1]).inner_product(&self.gram().view([-1]));
        let squared = of_first + rest.distance(&self.seam.rest(&self.gradient)).powi(2);
        SAFE_SQUARES.contains(&squared).then(|| squared.sqrt())
    }
}

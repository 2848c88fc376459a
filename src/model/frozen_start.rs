//! What a network's first layers make of each image, if they are frozen, is computed once and kept.

use std::cell::RefCell;
use std::rc::Rc;

use tch::{Device, Tensor};

use crate::objective::Batch;

/// For all of a set's splits together. Larger outputs are computed each time.
pub(crate) const MAX_KEPT_BYTES: usize = 1 << 30;

/// The first layers, which give the same at every step.
#[derive(Clone)]
pub(super) struct FrozenStart {
    pub ops: usize,
    pub forward: Rc<dyn Fn(&Tensor) -> Tensor>,
}

/// Samples are computed in fixed groups, when one of them is first needed. Rounding depends on a
/// sample's company, which must be the same after a resume.
pub(super) struct KeptOutputs {
    pub start: FrozenStart,
    all: Batch,
    group: usize,
    groups: RefCell<Vec<Option<Tensor>>>,
}

impl KeptOutputs {
    pub fn new(start: FrozenStart, all: Batch, device: Device) -> Self {
        let group = if device == Device::Cpu { 8 } else { 64 };
        let groups = RefCell::new((0..all.size().div_ceil(group)).map(|_| None).collect());
        Self { start, all, group, groups }
    }

    /// `inputs` gives a batch's images.
    pub fn select(&self, batch: &Batch, inputs: impl Fn(&Batch) -> Tensor) -> Tensor {
        let mut groups = self.groups.borrow_mut();
        let output = |row: usize| {
            let first = row - row % self.group;
            let compute =
                || (self.start.forward)(&inputs(&self.all.within(first..first + self.group)));
            groups[row / self.group].get_or_insert_with(compute).get((row - first) as i64)
        };
        Tensor::stack(&Vec::from_iter(batch.rows().map(output)), 0)
    }
}

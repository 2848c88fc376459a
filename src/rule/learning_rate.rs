//! Learning rates that a caller's scheduler can change while their rule runs.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

pub(crate) struct LearningRate(Rc<Cell<f64>>);

impl LearningRate {
    pub fn get(&self) -> f64 {
        self.0.get()
    }
}

/// Those of one rule: none, one, or one for each group.
#[derive(Clone, Default)]
pub(crate) struct LearningRates(Rc<RefCell<Vec<Weak<Cell<f64>>>>>);

impl LearningRates {
    pub fn add(&self, value: f64) -> LearningRate {
        let rate = Rc::new(Cell::new(value));
        self.0.borrow_mut().push(Rc::downgrade(&rate));
        LearningRate(rate)
    }

    /// Gives false, and changes nothing, unless there is one for each of the `values`.
    pub fn set(&self, values: &[f64]) -> bool {
        let rates = Vec::from_iter(self.0.borrow().iter().filter_map(Weak::upgrade));
        let fits = rates.len() == values.len();
        if fits {
            rates.iter().zip(values).for_each(|(rate, &value)| rate.set(value));
        }
        fits
    }
}

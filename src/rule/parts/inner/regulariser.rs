//! The term ‖d‖^q/(qη) that keeps a step d short.

#[derive(Clone, Copy)]
pub(crate) struct Regulariser {
    pub eta: f64,
    /// q, which is over 1.
    pub power: f64,
}

impl Regulariser {
    /// The one under which a gradient of this norm alone gives a step of this `length`.
    pub fn for_step(power: f64, gradient_norm: f64, length: f64) -> Self {
        Self { eta: length.powf(power - 1.0) / gradient_norm, power }
    }

    pub fn value(self, length: f64) -> f64 {
        self.shift(length) * length * length / self.power
    }

    /// μ, for which the term's gradient is μd.
    pub fn shift(self, length: f64) -> f64 {
        length.powf(self.power - 2.0) / self.eta
    }

    /// The inverse of [`Self::shift`].
    pub fn length_at(self, shift: f64) -> f64 {
        (self.eta * shift).powf(1.0 / (self.power - 2.0))
    }

    /// The length of the d that minimises ⟨g, d⟩ plus the term.
    pub fn first_order_length(self, gradient_norm: f64) -> f64 {
        // By roots, since the product alone can vanish.
        (self.eta.sqrt() * gradient_norm.sqrt()).powf(2.0 / (self.power - 1.0))
    }
}

//! A linear model's loss on one sample, as a function of its prediction z and its label b.

use super::logistic;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Loss {
    /// log(1 + exp(−b·z)), for b = ±1
    Logistic,
    /// (z − b)²/2
    Squared,
    /// |z − b|ᵖ/p
    Power(f64),
}

impl Loss {
    /// One sample's loss, and its derivative in the prediction.
    #[inline(always)]
    pub fn at(self, prediction: f64, label: f64) -> (f64, f64) {
        let error = prediction - label;
        match self {
            Self::Logistic => {
                let (loss, miss) = logistic::loss_and_miss(label * prediction);
                (loss, -label * miss)
            }
            Self::Squared => (error * error / 2.0, error),
            Self::Power(p) => {
                let grad = error.abs().powf(p - 1.0).copysign(error);
                (grad * error / p, grad)
            }
        }
    }

    /// Its second derivative in the prediction.
    #[inline(always)]
    pub fn curvature(self, prediction: f64, label: f64) -> f64 {
        match self {
            Self::Logistic => {
                let (_, miss) = logistic::loss_and_miss(prediction.abs());
                miss * (1.0 - miss)
            }
            Self::Squared => 1.0,
            // It is infinite there, and a large number holds the prediction as well.
            Self::Power(p) if p < 2.0 && prediction == label => f64::EPSILON.powf(p - 2.0),
            Self::Power(p) => (p - 1.0) * (prediction - label).abs().powf(p - 2.0),
        }
    }

    pub fn largest_curvature(self) -> Option<f64> {
        match self {
            Self::Logistic => Some(0.25),
            Self::Squared => Some(1.0),
            Self::Power(p) => (p == 2.0).then_some(1.0),
        }
    }
}

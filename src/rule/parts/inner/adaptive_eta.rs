//! Steps of a Taylor model whose η adapts, after Grapiglia and Nesterov, "Tensor Methods for
//! Minimizing Functions with Hölder Continuous Higher-Order Derivatives".

use anyhow::Result;

use super::function::{Function, Point};
use super::regulariser::Regulariser;
use super::taylor::{ModelStep, TaylorModel};
use crate::math::vector::FlatVector;
use crate::rule::parts::search::{self, MAX_TRIALS};

/// Growth stops short of infinity, which no halving would leave.
const MAX_ETA: f64 = 1e300;
/// The roundings that a loss may be off by.
const LOSS_ROUNDINGS: f64 = 1e3;

/// What η shrinks until.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Acceptance {
    /// f(x + d) is at most f(x) plus the model's value. Where rounding hides that, ‖g‖ must halve.
    UnderModel,
    /// The same, but it ends where the loss has no more digits to gain.
    UnderModelAndLower,
    /// ‖σ·g(x + d) + d‖ ≤ ‖d‖/2 for σ = 1/μ, on which Monteiro and Svaiter's acceleration rests.
    NearlyProximal,
}

pub(crate) struct AdaptiveEta {
    /// `None` until the first step.
    pub eta: Option<f64>,
    /// q
    pub power: f64,
    /// By which η grows and shrinks.
    pub factor: f64,
    pub acceptance: Acceptance,
}

pub(crate) struct Search {
    /// Where the accepted step leads.
    pub found: Option<Point>,
    /// The last that was tried, and how many were.
    pub last: ModelStep,
    pub regulariser: Regulariser,
    pub trials: u32,
    /// Whether it failed at machine precision.
    pub is_settled: bool,
}

impl AdaptiveEta {
    pub fn grow(&mut self) {
        self.eta = self.eta.map(|eta| (eta * self.factor).min(MAX_ETA));
    }

    pub fn search(&mut self, f: &mut dyn Function, mut model: TaylorModel) -> Result<Search> {
        let (from, norm) = (model.at, model.at.gradient.length());
        // From the scale of x, so that a short gradient beside a saddle gives no short first step.
        let first = || Regulariser::for_step(self.power, norm, from.x.length().max(1.0)).eta;
        let eta = self.eta.unwrap_or_else(first).clamp(f64::MIN_POSITIVE, MAX_ETA);
        let mut regulariser = Regulariser { eta, power: self.power };
        let last_digit = (from.x.epsilon() * from.loss.abs()).max(f64::MIN_POSITIVE);
        let mut trials = 0;
        loop {
            let last = model.minimise(f, regulariser)?;
            let x = from.x.plus(1.0, &last.step);
            let is_lost = last.decrease <= last_digit || x.equal(&from.x);
            // A step that only η holds back can be lost in rounding far from the optimum.
            let is_held_back = || last.step.length() >= regulariser.first_order_length(norm) / 2.0;
            let is_blurred = is_lost || last.decrease <= LOSS_ROUNDINGS * last_digit;
            if trials == 0 && is_blurred && regulariser.eta < MAX_ETA && is_held_back() {
                regulariser.eta *= self.factor.max(2.0);
                continue;
            }
            trials += 1;
            let to = f.at(x)?;
            let is_accepted = self.acceptance.holds(from, &last, regulariser, &to);
            if is_accepted || is_lost || trials == MAX_TRIALS {
                self.eta = Some(regulariser.eta);
                let (found, is_settled) = (is_accepted.then_some(to), is_lost && !is_accepted);
                return Ok(Search { found, last, regulariser, trials, is_settled });
            }
            regulariser.eta /= self.factor;
        }
    }
}

impl Acceptance {
    fn holds(self, from: &Point, tried: &ModelStep, regulariser: Regulariser, to: &Point) -> bool {
        match self {
            Self::UnderModel | Self::UnderModelAndLower => {
                let rounding = LOSS_ROUNDINGS * from.x.epsilon() * from.loss.abs();
                let norm = to.gradient.length();
                let has_gained = to.loss < from.loss
                    || (self == Self::UnderModel && norm <= from.gradient.length() / 2.0);
                search::passes(to.loss, from.loss - tried.decrease + rounding)
                    && has_gained
                    && norm.is_finite()
            }
            Self::NearlyProximal => {
                let length = tried.step.length();
                let error = tried.step.plus(1.0 / regulariser.shift(length), &to.gradient).length();
                to.loss.is_finite() && search::passes(error, length / 2.0)
            }
        }
    }
}

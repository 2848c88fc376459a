//! Steps of a Taylor model whose η adapts, after Grapiglia and Nesterov, "Tensor Methods for
//! Minimizing Convex Functions with Hölder Continuous Higher-Order Derivatives".

use anyhow::Result;

use super::function::{Function, Point};
use super::regulariser::Regulariser;
use super::taylor::{ModelStep, TaylorModel};
use crate::rule::parts::search::{self, MAX_TRIALS};
use crate::vector::FlatVector;

/// Growth stops short of infinity, which no halving would leave.
const MOST_ETA: f64 = 1e300;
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
        self.eta = self.eta.map(|eta| (eta * self.factor).min(MOST_ETA));
    }

    pub fn search(&mut self, f: &mut dyn Function, mut model: TaylorModel) -> Result<Search> {
        let (from, mut trials) = (model.at, 0);
        // From the scale of x, so that a short gradient beside a saddle gives no short first step.
        let reach = || from.x.length().max(1.0);
        let first = || Regulariser::for_step(self.power, from.gradient.length(), reach()).eta;
        let eta = self.eta.get_or_insert_with(|| first().min(MOST_ETA));
        loop {
            trials += 1;
            let regulariser = Regulariser { eta: *eta, power: self.power };
            let last = model.minimise(f, regulariser)?;
            let to = f.at(from.x.plus(1.0, &last.step))?;
            let is_accepted = self.acceptance.holds(from, &last, regulariser, &to);
            let last_digit = (from.x.epsilon() * from.loss.abs()).max(f64::MIN_POSITIVE);
            let is_settled = !is_accepted && (last.decrease <= last_digit || to.x.equal(&from.x));
            if is_accepted || is_settled || trials == MAX_TRIALS {
                let found = is_accepted.then_some(to);
                return Ok(Search { found, last, regulariser, trials, is_settled });
            }
            *eta /= self.factor;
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

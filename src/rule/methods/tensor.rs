//! The universal tensor method: Example 1 and appendix E.3 of Wilson, Mackey and Wibisono,
//! "Accelerating Rescaled Gradient Descent", reconstructed from its prose. With q = p − 1 + ν,
//!
//! ```text
//! x⁺ = x + d, where d minimises ⟨g, d⟩ + ⟨d, Hd⟩/2 + ‖d‖^q/(qη)
//! ```
//!
//! without the term in H for p = 2. For p = 3 and ν = 1 it is Nesterov and Polyak's cubic Newton step.

use std::ops::ControlFlow;

use crate::math::random::{Purpose, Random};
use crate::rule::parts::descent::{Descent, Move, Searched};
use crate::rule::parts::inner::{
    Acceptance, AdaptiveEta, InnerSolves, Limits, MAX_EVALS, Point, Regulariser, TaylorModel,
};
use crate::rule::parts::monteiro_svaiter::accelerated_if;
use crate::rule::parts::search;
use crate::rule::prelude::*;

/// The default where a search judges each step, and so needs no exact one.
const SEARCH_TOLERANCE: f64 = 0.1;

pub(super) fn rule() -> Rule {
    Rule::new("tensor", "Newton's method with a cubic term, and its universal form", build)
        .batches(Batches::Full)
        .when_diverging("the step is too long. Lower rule.eta, or remove it so that it adapts")
}

options! {
    struct Options {
        /// η; if unset, it adapts
        eta: Option<f64>, "positive";
        /// p: 3 uses the Hessian, and 2 only the gradient
        order: u64 = 3;
        /// ν, the Hölder exponent of the highest derivative that is used
        holder: f64 = 1.0, "share";
        /// The factor by which an η that adapts grows and shrinks
        growth: f64 = 2.0, "above_one";
        /// Whether the steps are taken within Monteiro and Svaiter's loop
        accelerated: bool;
        /// When accelerated, start afresh from the output point after so many steps
        restart_every: Option<u64>, "positive";
        /// The residual that ends an inner solve, as a share of ‖g‖; if unset, 0.1 when η adapts
        /// with no acceleration, and else 1e-10, or 1e-4 in float32
        tolerance: Option<f64>, "open_share";
        /// The most products in an inner solve
        max_inner_evals: u64 = MAX_EVALS, "positive";
    }
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    let acceptance =
        if options.accelerated { Acceptance::NearlyProximal } else { Acceptance::UnderModel };
    build_with(acceptance, options, setting)
}

/// For `auto`.
pub(super) fn self_tuning(setting: &Setting) -> Result<Box<dyn StepRule>> {
    let options = Options { growth: 100.0, ..Options::default() };
    build_with(Acceptance::UnderModelAndLower, &options, setting)
}

fn build_with(
    acceptance: Acceptance,
    options: &Options,
    setting: &Setting,
) -> Result<Box<dyn StepRule>> {
    let Options { eta, order, holder, growth, accelerated, restart_every, .. } = *options;
    ensure!(
        matches!(order, 2 | 3),
        "`order` must be 2 or 3, not {order}. proximal_point takes higher ones"
    );
    let loose = (eta.is_none() && !accelerated).then_some(SEARCH_TOLERANCE);
    let limits = Limits::new(options.tolerance.or(loose), options.max_inner_evals, setting)?;
    let (power, with_hessian) = (order as f64 - 1.0 + holder, order == 3);
    let eta = match eta {
        Some(eta) => Eta::Fixed(Regulariser { eta, power }),
        None => Eta::Adaptive(AdaptiveEta { eta: None, power, factor: growth, acceptance }),
    };
    let probe = (with_hessian && !setting.is_convex).then(|| {
        let (mut random, x) = (Random::new(setting.seed, Purpose::Rule), &setting.start);
        let entries = Vec::from_iter((0..x.numel()).map(|_| random.normal()));
        Tensor::from_slice(&entries).to_kind(x.kind()).to_device(x.device())
    });
    accelerated_if(
        accelerated,
        restart_every,
        TensorStep { eta, with_hessian, limits, probe },
        setting,
    )
}

struct TensorStep {
    eta: Eta,
    with_hessian: bool,
    limits: Limits,
    /// Where the look for negative curvature starts, unless there can be none.
    probe: Option<Tensor>,
}

enum Eta {
    Fixed(Regulariser),
    Adaptive(AdaptiveEta),
}

impl Descent for TensorStep {
    fn begin(&mut self) {
        if let Eta::Adaptive(eta) = &mut self.eta {
            eta.grow();
        }
    }

    fn descend(
        &mut self,
        inner: &mut InnerSolves,
        from: &Point,
    ) -> Result<ControlFlow<Step, Move>> {
        let mut model =
            TaylorModel::new(from, self.with_hessian, self.limits).probing(self.probe.as_ref());
        let sigma = |regulariser: Regulariser, d: &Tensor| regulariser.shift(d.length()).recip();
        let search = match &mut self.eta {
            Eta::Adaptive(eta) => eta.search(inner, model)?,
            Eta::Fixed(regulariser) => {
                let found = model.minimise(inner, *regulariser)?;
                inner.record(found.shortfall, self.limits);
                return Move::to(from.x.plus(1.0, &found.step), sigma(*regulariser, &found.step));
            }
        };
        let (last, trials) = (search.last, search.trials);
        inner.record(last.shortfall, self.limits);
        Ok(match search.found {
            Some(Point { x, loss, gradient }) => ControlFlow::Continue(Move {
                to: x,
                step_size: sigma(search.regulariser, &last.step),
                search: Some(Searched {
                    eta: search.regulariser.eta,
                    trials,
                    evaluation: (loss, gradient),
                }),
            }),
            None if search.is_settled => {
                ControlFlow::Break(Step::converged().with("trials", f64::from(trials)))
            }
            None => {
                ControlFlow::Break(search::failed(inner.batch, &from.x, from.loss, last.decrease))
            }
        })
    }

    fn state(&mut self, state: &mut State) {
        if let Eta::Adaptive(adaptive) = &mut self.eta {
            state.field("eta", &mut adaptive.eta);
        }
    }
}

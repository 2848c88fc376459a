//! SOAP (Vyas et al., "SOAP: Improving and Stabilizing Shampoo using Adam"): Adam in the eigenbases
//! of the gradients' covariances. For a matrix, and likewise along each axis of a larger tensor:
//!
//! ```text
//! M ← β₁M + (1 − β₁)G     V ← β₂V + (1 − β₂)(PᵀGQ)²
//! W ← (1 − sλ)·(W − s·√(1 − β₂ᵗ)/(1 − β₁ᵗ)·P·(PᵀMQ/(√V + eps))·Qᵀ)
//! L ← βL + (1 − β)GGᵀ     R ← βR + (1 − β)GᵀG     now and then, P ← QR(LP) and Q ← QR(RQ)
//! ```

use crate::math::layout::NamedParameter;
use crate::rule::parts::clipping::Clipping;
use crate::rule::parts::moments::{self, BiasCorrection, SecondMoment};
use crate::rule::parts::schedule::{Schedule, StepSizes};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("soap", "SOAP: AdamW in the eigenbases of Shampoo's preconditioner", build)
        .decays_weights()
        .takes_groups()
}

options! {
    struct Options {
        /// The learning rate
        step_size: f64 = 3e-3, "positive";
        /// β₁ and β₂, the memories of the gradient and of its square
        betas: Vec<f64> = vec![0.95, 0.95], "fraction";
        /// The memory of the covariances; if unset, β₂
        shampoo_beta: Option<f64>, "fraction";
        /// Added to the denominator
        eps: f64 = 1e-8, "positive";
        /// The steps between renewals of the bases
        precondition_frequency: u64 = 10, "positive";
        /// The longest axis that gets a basis
        max_precondition_dim: u64 = 10_000, "positive";
        schedule: Schedule;
        /// The longest gradient; a longer one is scaled down to it
        clip_norm: Option<f64>, "positive";
    }
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    let betas = moments::betas(&options.betas)?;
    let mut axes = Vec::new();
    for parameter in setting.parameters.iter().filter(|one| one.shape().len() > 1) {
        for (index, &length) in (0..).zip(parameter.shape()) {
            if length > 1 && length.cast_unsigned() <= options.max_precondition_dim {
                let basis = Tensor::eye(length, (setting.start.kind(), setting.start.device()));
                let covariance = basis.zeros_like();
                axes.push(Axis { parameter: parameter.clone(), index, covariance, basis });
            }
        }
    }
    Ok(Box::new(Soap {
        options: options.clone(),
        betas,
        decay: setting.weight_decay,
        step_sizes: options.schedule.start(options.step_size, setting)?,
        x: setting.start(),
        mean: setting.start.zeros_like(),
        second_moment: SecondMoment::new(setting, betas[1], BiasCorrection::None),
        axes,
    }))
}

/// One axis of one tensor.
struct Axis {
    parameter: NamedParameter,
    index: i64,
    covariance: Tensor,
    /// Contiguous, as a checkpoint's is, since a product's rounding depends on the layout.
    basis: Tensor,
}

impl Axis {
    /// The tensor's part of `flat`, as a view that has this axis last.
    fn vectors(&self, flat: &Tensor) -> Tensor {
        self.parameter.view(flat).movedim(self.index, -1)
    }

    fn multiply(&self, flat: &Tensor, factor: &Tensor) {
        let mut vectors = self.vectors(flat);
        vectors.copy_(&vectors.flatten(0, -2).mm(factor).view_as(&vectors));
    }

    fn observe(&mut self, gradient: &Tensor, beta: f64) {
        let rows = self.vectors(gradient).flatten(0, -2);
        _ = self.covariance.lerp_(&rows.tr().mm(&rows), 1.0 - beta);
    }

    /// Fails if the covariance is not finite.
    fn find_basis(&mut self) -> Result<()> {
        // In float32 the solver sometimes fails on the low rank of a first gradient.
        let exact = self.covariance.to_device(tch::Device::Cpu).to_kind(tch::Kind::Double);
        self.basis.copy_(&exact.f_linalg_eigh("L")?.1.flip(1));
        Ok(())
    }

    /// One step of orthogonal iteration, on vectors sorted by eigenvalue, as V's entries then are.
    fn renew_basis(&mut self, second_moment: &Tensor) {
        let product = self.covariance.mm(&self.basis);
        let order = (&self.basis * &product).sum_dim_intlist(0, false, None).argsort(0, true);
        let mut moment = self.vectors(second_moment);
        moment.copy_(&moment.index_select(-1, &order));
        self.basis.copy_(&Tensor::linalg_qr(&product.index_select(1, &order), "reduced").0);
    }
}

struct Soap {
    options: Options,
    betas: [f64; 2],
    decay: f64,
    step_sizes: StepSizes,
    x: Tensor,
    mean: Tensor,
    second_moment: SecondMoment,
    axes: Vec<Axis>,
}

impl Soap {
    fn project(&self, flat: &Tensor) -> Tensor {
        let projected = flat.copy();
        self.axes.iter().for_each(|axis| axis.multiply(&projected, &axis.basis));
        projected
    }

    /// Adam's step `t`, from 1.
    fn advance(&mut self, gradient: &Tensor, step_size: f64, t: f64) {
        let [beta1, beta2] = self.betas;
        _ = self.mean.lerp_(gradient, 1.0 - beta1);
        let (mean, gradient) = (self.project(&self.mean), self.project(gradient));
        let ((second_moment, v), eps) = (self.second_moment.at(t), self.options.eps);
        let ([direction], []) = fused!([&mean, &gradient], [v], |[m, g], [v]| {
            ([m / (second_moment.root(v, g) + eps)], [])
        });
        self.axes.iter().for_each(|axis| axis.multiply(&direction, &axis.basis.tr()));
        let correction = (1.0 - beta2.powf(t)).sqrt() / (1.0 - beta1.powf(t));
        self.x = self.x.plus(-step_size * correction, &direction) * (1.0 - step_size * self.decay);
    }
}

impl StepRule for Soap {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let Options { shampoo_beta, precondition_frequency, clip_norm, .. } = self.options;
        let batch = objective.draw(Draw::Next);
        let (_, gradient) = objective.deferred_gradient(&batch, &self.x)?;
        let gradient = Clipping { max_norm: clip_norm, weight_decay: 0.0 }.apply(gradient, &self.x);
        let step_size = self.step_sizes.advance();
        // The first gradient only sets the bases.
        let t = self.step_sizes.taken() - 1.0;
        if t > 0.0 {
            self.advance(&gradient, step_size, t);
        }
        for axis in &mut self.axes {
            axis.observe(&gradient, shampoo_beta.unwrap_or(self.betas[1]));
            match t as u64 {
                0 if axis.find_basis().is_err() => return Ok(Step::diverged()),
                t if t > 0 && t.is_multiple_of(precondition_frequency) => {
                    axis.renew_basis(self.second_moment.mean_square())
                }
                _ => {}
            }
        }
        Ok(Step::taken().with("step_size", step_size))
    }

    fn output(&self) -> &Tensor {
        &self.x
    }

    fn queries(&self) -> Queries {
        Queries::Gradient
    }

    fn state(&mut self, state: &mut State) {
        state.field("x", &mut self.x);
        state.field("mean", &mut self.mean);
        self.second_moment.state(state);
        self.step_sizes.state(state);
        for Axis { parameter, index, covariance, basis } in &mut self.axes {
            state.field(&format!("covariance.{}.{index}", parameter.name()), covariance);
            state.field(&format!("basis.{}.{index}", parameter.name()), basis);
        }
    }
}

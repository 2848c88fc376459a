//! Starts an MLP as the linear model of its data, which it would otherwise only come near.
//!
//! ReLU, SiLU and GELU all have σ(u) − σ(−u) = u. So two units a layer carry each of the linear
//! model's outputs exactly, and the last layer starts by listening to those alone.

use anyhow::{Result, ensure};
use tch::{Device, Kind, Tensor};

use crate::math::layout::NamedParameter;
use crate::nn::loss;

/// On the sum of the losses, as scikit-learn's `Ridge` and `LogisticRegression` have by default.
const PENALTY: f64 = 1.0;
const LOGISTIC_STEPS: u32 = 80;
pub(super) const MAX_FEATURES: usize = 4096;

/// The weights of so many `outputs`, with a row for each and the bias last.
pub(super) fn fit(features: &Tensor, targets: &Tensor, outputs: i64) -> Tensor {
    let (options, [rows, width]) =
        ((Kind::Double, Device::Cpu), [0, 1].map(|at| features.size()[at]));
    let features = Tensor::cat(&[features, &Tensor::ones([rows, 1], options)], 1);
    // The bias is all but free.
    let penalty = Tensor::full([width + 1], PENALTY, options);
    _ = penalty.get(width).fill_(1e-6);
    let solver =
        |curvature: f64| (features.tr().mm(&features) * curvature + penalty.diag(0)).inverse();
    if !loss::are_classes(targets) {
        return targets.to_kind(Kind::Double).unsqueeze(0).mm(&features).mm(&solver(1.0));
    }
    // Nesterov's method, in the metric of Böhning's bound on the softmax's curvature.
    let (solver, wanted) = (solver(0.5), targets.one_hot(outputs).tr().to_kind(Kind::Double));
    let [mut weights, mut before] = [(); 2].map(|()| Tensor::zeros([outputs, width + 1], options));
    for step in (0..LOGISTIC_STEPS).map(f64::from) {
        let ahead = &weights + (&weights - before) * (step / (step + 3.0));
        let errors = ahead.mm(&features.tr()).softmax(0, None) - &wanted;
        let gradient = errors.mm(&features) + &ahead * &penalty;
        (before, weights) = (weights, ahead - gradient.mm(&solver));
    }
    weights
}

/// Makes the MLP in `x` compute the `fitted` model of its inputs at the places `plain`. Its
/// `parameters` are each layer's weight and bias.
pub(super) fn embed(
    x: &Tensor,
    parameters: &[NamedParameter],
    plain: &Tensor,
    fitted: &Tensor,
) -> Result<()> {
    let (outputs, options) = (fitted.size()[0], (fitted.kind(), fitted.device()));
    let (layers, _) = parameters.as_chunks();
    // What the next layer must compute from its inputs, to have the linear model's outputs.
    let mut weight = Tensor::zeros([outputs, parameters[0].shape()[1]], options).index_copy(
        1,
        plain,
        &fitted.slice(1, 0, -1, 1),
    );
    let mut bias = fitted.select(1, -1);
    for (index, own) in layers.iter().enumerate() {
        let [own_weight, own_bias] = own.each_ref().map(|one| one.view(x));
        let units = own_bias.size()[0];
        if index + 1 < layers.len() {
            ensure!(
                units > 2 * outputs,
                "needs layers of over {} units. Widen them, or remove it",
                2 * outputs
            );
            [weight, bias] = [weight, bias].map(|part| Tensor::cat(&[&part, &-&part], 0));
        }
        own_weight.narrow(0, 0, bias.size()[0]).copy_(&weight);
        own_bias.narrow(0, 0, bias.size()[0]).copy_(&bias);
        let identity = Tensor::eye_m(outputs, units, options);
        (weight, bias) =
            (&identity - identity.roll([outputs], [1]), Tensor::zeros([outputs], options));
    }
    Ok(())
}

//! Starts an MLP as the linear model of its data, which it would otherwise only come near, or a
//! pretrained network's head as that of its features.
//!
//! ReLU, SiLU and GELU all have σ(u) − σ(−u) = u. So two units a layer carry each of the linear
//! model's outputs exactly, and the last layer starts by listening to those alone.

use anyhow::{Result, ensure};
use tch::{Device, Kind, Tensor};

use crate::math::layout::NamedParameter;
use crate::nn::loss;

/// On the sum of the losses, as scikit-learn's `Ridge` and `LogisticRegression` have by default.
pub(super) const PENALTY: f64 = 1.0;
/// Those that a head tries in turn, while each gains this much in the mean validation loss.
const HEAD_PENALTIES: [f64; 4] = [1e3, 1e2, 1e1, 1.0];
const MIN_GAIN: f64 = 1e-3;
/// A head is fitted to at most so many.
pub(super) const MAX_SAMPLES: usize = 16_384;
const LOGISTIC_STEPS: u32 = 80;
pub(super) const MAX_FEATURES: usize = 4096;

/// The weights of so many `outputs`, with a row for each and the bias last.
pub(super) fn fit(features: &Tensor, targets: &Tensor, outputs: i64, penalty: f64) -> Tensor {
    let (options, [rows, width]) =
        ((Kind::Double, Device::Cpu), [0, 1].map(|at| features.size()[at]));
    let features = Tensor::cat(&[features, &Tensor::ones([rows, 1], options)], 1);
    // The bias is all but free.
    let penalty = Tensor::full([width + 1], penalty, options);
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

/// As [`fit`], for a head on the features of `training` samples, which come with their targets.
/// Features are standardised for the penalty, and any `validation` samples choose its size.
pub(super) fn fit_head(
    training: [Tensor; 2],
    validation: Option<[Tensor; 2]>,
    outputs: i64,
) -> Tensor {
    let [features, targets] = training;
    let (mean, deviation) = (features.mean_dim(0, false, None), features.std_dim(0, false, false));
    // A feature that hardly varies must not be blown up.
    let deviation = deviation.clamp_min(0.1 * deviation.mean(None).double_value(&[]) + 1e-12);
    let standardised = (features - &mean).divide_(&deviation);
    let fit_with = |penalty| {
        let fitted = fit(&standardised, &targets, outputs, penalty);
        let weight = fitted.slice(1, 0, -1, 1) / &deviation;
        let bias = fitted.select(1, -1) - weight.mv(&mean);
        Tensor::cat(&[weight, bias.unsqueeze(1)], 1)
    };
    let Some([held, answers]) = validation else { return fit_with(HEAD_PENALTIES[1]) };
    // A large penalty often has the best answers and is only too unsure of them, which a factor mends.
    let (factors, answers) = match loss::are_classes(&answers) {
        true => (&[1.0, 1.4, 2.0, 2.8, 4.0][..], answers),
        false => (&[1.0][..], answers.to_kind(Kind::Double)),
    };
    let mut best = (f64::INFINITY, Tensor::new());
    for fitted in HEAD_PENALTIES.into_iter().map(fit_with) {
        let (before, outputs) =
            (best.0, held.linear(&fitted.slice(1, 0, -1, 1), Some(fitted.select(1, -1))));
        for &factor in factors {
            let loss = loss::summed(&(&outputs * factor), &answers, 0.0).double_value(&[])
                / answers.numel() as f64;
            // Where every answer is right, the loss falls for ever.
            if !best.0.is_finite() || loss < best.0 - MIN_GAIN {
                best = (loss, &fitted * factor);
            }
        }
        if best.0 == before {
            break;
        }
    }
    best.1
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

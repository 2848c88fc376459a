//! The methods of `auto` on mini-batches. The Python tests hold `layerwise` to its formulas.

use tch::{Device, Kind, Tensor};

use super::Solver;
use super::peers::logistic;
use crate::math::layout::Role;
use crate::math::vector::FlatVector;
use crate::objective::{Draw, Objective};
use crate::task;
use crate::testing::Scratch;

#[test]
fn relative_step_follows_its_documented_formula() {
    // The scales put the step at each of its four bounds in turn.
    for scale in [0.01, 1.0, 1000.0] {
        let spec = format!(
            "data: {{name: digits, scale: {scale}}}\nmodel: linear\nrule: relative_step\ndtype: f64\nbatch_size: 32"
        );
        let (mut solver, mut twin) = (Solver::from_spec(&spec), Solver::from_spec(&spec).oracle);
        let rms = |x: &Tensor| x.square().mean(None).sqrt().double_value(&[]);
        let start = solver.rule.output().copy();
        let (mut x, mut z, mut v) = (start.copy(), start.copy(), start.zeros_like());
        let (mut mean_loss, mut mean_rate) = (0.0, 0.0);
        for t in (1..=50).map(f64::from) {
            let (batch, y) = (twin.draw(Draw::Next), &z * 0.1 + &x * 0.9);
            let (loss, g) = twin.gradient(&batch, &y).unwrap();
            v = v * 0.99 + g.square() * 0.01;
            let root = (&v / (1.0 - 0.99f64.powf(t))).sqrt();
            let u = &g / (&root + root.mean(None) * 1e-4);
            mean_loss += (loss - mean_loss) / t.min(20.0);
            mean_rate += (g.inner_product(&u) - mean_rate) / t.min(20.0);
            let p = mean_loss / mean_rate;
            let s = (0.08 * 0.5 * rms(&start)).clamp(p / 2.0, 8.0 * p).min(0.15 * rms(&y));
            z -= u * (s * (t / 30.0).min(1.0));
            x += (&z - &x) * (3.0 / (t + 2.0));
            solver.step();
        }
        assert!(solver.rule.output().distance(&x) < 1e-7 * x.distance(&start), "{scale}");
        assert_eq!(solver.oracle.counts().grad_evals, 50);
    }
}

#[test]
fn auto_learns_the_digits_at_any_input_scale_and_batch() {
    for (scale, batch) in [(1.0, 128), (100.0, 128), (0.01, 128), (1.0, 32), (1.0, 512)] {
        let mut solver = Solver::from_spec(&format!(
            "data: {{name: digits, scale: {scale}}}\nmodel: [{{linear: 64}}, relu, \
             linear]\nbatch_size: {batch}"
        ));
        (0..400).for_each(|_| _ = solver.step());
        let score = solver.oracle.parallel.metrics(solver.rule.output()).unwrap()[0].1;
        assert!(score.accuracy().unwrap() > 0.93, "{scale} {batch}: {:?}", score.accuracy());
    }
}

#[test]
fn auto_leaves_a_start_at_zero_on_mini_batches() {
    let mut solver = Solver::from_spec(&logistic("batch_size: 8"));
    let gap = solver.losses(1000)[999] - 0.3885951022952862;
    assert!(gap < 0.01, "{gap}");
}

/// One side of a matrix, with its whole covariance in the weights' own coordinates.
struct Side {
    covariance: Tensor,
    basis: Tensor,
}

impl Side {
    fn new(length: i64) -> Self {
        let basis = Tensor::eye(length, (Kind::Double, Device::Cpu));
        Self { covariance: basis.zeros_like(), basis }
    }

    /// Gives the squared cosines between the old vectors and the new.
    fn renew(&mut self) -> Tensor {
        let shift = self.covariance.diag(0).mean(None) * 1e-3;
        let product = self.covariance.mm(&self.basis) + &self.basis * shift;
        let old = std::mem::replace(&mut self.basis, Tensor::linalg_qr(&product, "reduced").0);
        old.tr().mm(&self.basis).square()
    }
}

#[test]
fn relative_soap_follows_its_documented_formula() {
    // The scales put the step at each of its four bounds in turn. Pooling hides the pixels that
    // never vary, whose eigenvectors only rounding would move.
    for scale in [0.001, 1.0, 1000.0] {
        let spec = format!(
            "data: {{name: digits, scale: {scale}}}\nmodel: [avg_pool, {{linear: 9}}, linear]\ndtype: f64\n\
             batch_size: 32\nrule: relative_soap"
        );
        let (mut solver, mut twin) = (Solver::from_spec(&spec), Solver::from_spec(&spec).oracle);
        let rms = |x: &Tensor| x.square().mean(None).sqrt().double_value(&[]);
        let start = solver.rule.output().copy();
        let parts = task::parameters(twin.task(), &start);
        let matrices = [&parts[0], &parts[2]];
        let typical = rms(&Tensor::cat(&matrices.map(|one| one.entries(&start)), 0));
        let (sizes, mut eps) = (start.full_like(typical), start.zeros_like());
        matrices.iter().for_each(|one| _ = one.view(&sizes).fill_(rms(&one.view(&start))));
        let mut sides = matrices.map(|one| one.sides().map(Side::new));
        let (mut x, mut z, mut v) = (start.copy(), start.copy(), start.zeros_like());
        let (mut mean_loss, mut mean_rate, mut growth) = (0.0, 0.0, 1.0);
        for t in (1..=140).map(f64::from) {
            let (batch, y) = (twin.draw(Draw::Next), &z * 0.3 + &x * 0.7);
            let (loss, own) = twin.gradient(&batch, &y).unwrap();
            // Long steps magnify rounding, so both go on with the rule's gradient.
            solver.step();
            let g = solver.oracle.take_record().gradient.unwrap();
            assert!(g.distance(&own) < 1e-7 * own.length(), "{scale}: step {t}");
            let interval = (t / 4.0).log2().floor().exp2().clamp(1.0, 32.0);
            let rotated = g.copy();
            for (one, [left, right]) in matrices.iter().zip(&sides) {
                one.view(&rotated).copy_(&left.basis.tr().mm(&one.view(&g)).mm(&right.basis));
            }
            v = v * 0.98 + rotated.square() * 0.02;
            let root = (&v / (1.0 - 0.98f64.powf(t))).sqrt();
            if t % interval == 0.0 {
                parts
                    .iter()
                    .for_each(|one| one.view(&eps).copy_(&(one.view(&root).mean(None) * 0.1)));
                eps += root.mean(None) * 1e-4;
                growth = rms(&(&y / &sizes)).max(1.0);
            }
            let u = (&rotated / (root + &eps)).clamp(-3.0, 3.0) * &sizes;
            mean_loss += (loss - mean_loss) / t.min(20.0);
            mean_rate += (rotated.inner_product(&u) - mean_rate) / t.min(20.0);
            let p = mean_loss / mean_rate;
            let s = (t / 12.0).min(1.0) * 0.09f64.clamp(0.4 * p, 8.0 * p).min(0.3 * growth);
            for (one, [left, right]) in matrices.iter().zip(&mut sides) {
                one.view(&u).copy_(&left.basis.mm(&one.view(&u)).mm(&right.basis.tr()));
                let (g, every) = (one.view(&g), interval.min(4.0));
                if t % every == 0.0 {
                    _ = left.covariance.lerp_(&g.mm(&g.tr()), every / t.min(100.0));
                    _ = right.covariance.lerp_(&g.tr().mm(&g), every / t.min(100.0));
                }
                if t % interval == 0.0 {
                    one.view(&v).copy_(&left.renew().tr().mm(&one.view(&v)).mm(&right.renew()));
                }
            }
            z = &z + (&start - &z) * ((s / 0.09).min(1.0) / (t + 100.0)) - u * s;
            x += (&z - &x) * (4.0 / (t + 3.0));
        }
        let error = solver.rule.output().distance(&x) / x.distance(&start);
        assert!(error < 1e-8, "{scale}: {error}");
        assert_eq!(solver.oracle.counts().grad_evals, 140);
    }
}

#[test]
fn auto_trains_tensors_that_start_at_zero() {
    let network = "data: digits\nmodel: [{linear: 200}, sigmoid, linear]";
    for zeroed in [&["2.weight", "2.bias"][..], &["0.weight", "0.bias"], &["0.weight", "2.weight"]]
    {
        let (scratch, mut other) = (Scratch::new(), Solver::from_spec(network));
        let weights = task::state_dict(other.oracle.task(), &other.rule.output().copy());
        let chosen = weights.iter().filter(|(name, _)| zeroed.contains(&&name[..]));
        chosen.for_each(|(_, weight)| _ = weight.shallow_clone().zero_());
        let file = scratch.0.path().join("start.safetensors");
        Tensor::write_safetensors(&weights, &file).unwrap();
        let mut solver = Solver::from_spec(&format!("{network}\ninit: '{}'", file.display()));
        (0..300).for_each(|_| _ = solver.step());
        let score = solver.oracle.parallel.metrics(solver.rule.output()).unwrap()[0].1;
        assert!(score.accuracy().unwrap() > 0.93, "{zeroed:?}: {:?}", score.accuracy());
    }
}

#[test]
fn a_rule_is_told_the_trained_tensors_in_the_flat_vectors_order() {
    let told = |spec: &str| {
        let mut solver = Solver::from_spec(spec);
        let x = solver.rule.output().copy();
        let weights = task::state_dict(solver.oracle.task(), &x);
        let parameters = task::parameters(solver.oracle.task(), &x);
        for one in &parameters {
            let (_, weight) = weights.iter().find(|(name, _)| name == one.name()).unwrap();
            assert!(one.view(&x).equal(weight), "{}", one.name());
        }
        assert_eq!(parameters.iter().map(|one| one.numel()).sum::<i64>(), x.size()[0]);
        Vec::from_iter(parameters.iter().map(|one| one.role()))
    };
    use Role::{Embedding, Matrix, Vector};
    assert_eq!(told(&logistic("")), [Vector]);
    let images =
        "data: digits\nmodel: [{conv: 3}, layer_norm, {conv: 2}, linear]\nfreeze: 2.weight";
    assert_eq!(told(images), [Matrix, Vector, Vector, Vector, Vector, Matrix, Vector]);
    let text =
        told("data: {name: paradise_lost, context: 4}\nmodel: {extends: tiny_gpt, layers: 1}");
    let count = |role| text.iter().filter(|&&each| each == role).count();
    assert_eq!([Embedding, Matrix].map(count), [2, 5]);
}

#[test]
fn auto_leaves_a_bias_whose_gradient_is_only_rounding() {
    let mut solver =
        Solver::from_spec("data: digits\nmodel: [{linear: 16}, batch_norm, relu, linear]");
    let start = solver.rule.output().copy();
    (0..100).for_each(|_| _ = solver.step());
    let parameters = task::parameters(solver.oracle.task(), &start);
    let [bias, useful] =
        [1, 3].map(|index| parameters[index].view(&(solver.rule.output() - &start)).length());
    assert!(bias < 0.02 * useful, "{bias} against {useful}");
}

//! The rules that have no trace and no package to be held to, against their formulas.

use tch::{Device, Kind, Tensor};

use super::{Solver, scalar};
use crate::math::vector::FlatVector;
use crate::objective::{Draw, Objective};
use crate::rule::Outcome;
use crate::testing::{Scratch, TINY, assert_refused};

pub(super) fn logistic(lines: &str) -> String {
    format!(
        "data: {{name: libsvm, path: '{TINY}'}}\nproblem: {{name: logistic, l2: 0.001}}\n{lines}"
    )
}

#[test]
fn lbfgs_steps_along_the_dense_bfgs_direction_and_meets_wolfes_conditions() {
    let mut solver = Solver::from_spec(&logistic("rule: {name: lbfgs, memory: 3}"));
    let evaluate = |solver: &mut Solver| {
        let x = solver.rule.output().copy();
        let (loss, gradient) = solver.oracle.exact_gradient(&x).unwrap();
        (x, loss, gradient)
    };
    let mut pairs: Vec<(Tensor, Tensor)> = Vec::new();
    for _ in 0..10 {
        let (x, loss, gradient) = evaluate(&mut solver);
        let step_size = scalar(&solver.step(), "step_size").unwrap();
        let (next, next_loss, next_gradient) = evaluate(&mut solver);
        let identity = Tensor::eye(x.numel() as i64, (Kind::Double, Device::Cpu));
        let scale = pairs
            .last()
            .map_or(1.0 / gradient.length(), |(s, y)| s.inner_product(y) / y.inner_product(y));
        let mut inverse = &identity * scale;
        for (s, y) in &pairs[pairs.len().saturating_sub(3)..] {
            let left = &identity - s.outer(y) / s.dot(y);
            inverse = left.mm(&inverse).mm(&left.tr()) + s.outer(s) / s.dot(y);
        }
        let moved = next - &x;
        assert!(moved.distance(&(inverse.mv(&gradient) * -step_size)) < 1e-10 * moved.length());
        assert!(next_loss <= loss + 1e-4 * gradient.inner_product(&moved));
        assert!(next_gradient.inner_product(&moved) >= 0.9 * gradient.inner_product(&moved));
        pairs.push((moved, next_gradient - gradient));
    }
}

#[test]
fn theta_0_bounds_adgds_second_step_on_any_batch() {
    for batch in ["full", "8"] {
        let second_step = |option: &str| {
            let rule = format!("rule: {{name: adgd, gamma: 0.5, initial_step: 1e-3, {option}}}");
            let mut solver = Solver::from_spec(&logistic(&format!("{rule}\nbatch_size: {batch}")));
            [(); 2].map(|()| scalar(&solver.step(), "step_size").unwrap())[1]
        };
        assert_eq!(second_step("initial_theta: 6"), 2e-3);
        assert_eq!(second_step("initial_theta: 0"), 1e-3);
        assert!(second_step("") > 0.1);
    }
}

#[test]
fn on_the_full_batch_auto_reaches_the_reference_optimum_and_says_so() {
    let lasso = format!(
        "data: {{name: libsvm, path: '{TINY}'}}\nproblem: {{name: least_squares, l1: 0.005}}"
    );
    for (spec, f_star) in [(logistic(""), 0.3885951022952862), (lasso, 0.2937698402534631)] {
        let mut solver = Solver::from_spec(&spec);
        assert!((0..300).any(|_| solver.step().outcome == Outcome::Converged), "{spec}");
        assert!((solver.loss() - f_star).abs() < 1e-14, "{spec}");
    }
    let spec = logistic("batch_size: 8");
    assert_refused(Scratch::new().prepare(spec, &["problem.l1=0.1"]), &["batch_size: full", "gd"]);
}

#[test]
fn sls_and_sps_follow_their_formulas_on_each_batch() {
    for rule in ["sls", "sps"] {
        let spec = logistic(&format!("batch_size: 5\nrule: {{name: {rule}, initial_step: 20}}"));
        let (mut solver, mut twin) = (Solver::from_spec(&spec), Solver::from_spec(&spec).oracle);
        let (mut x, mut step_size) = (solver.rule.output().copy(), 20.0);
        for _ in 0..60 {
            let batch = twin.draw(Draw::Next);
            let (loss, gradient) = twin.gradient(&batch, &x).unwrap();
            let norm_sq = gradient.inner_product(&gradient);
            step_size *= 2f64.powf(5.0 / twin.samples() as f64);
            if rule == "sps" {
                step_size = step_size.min(2.0 * loss / norm_sq);
            } else {
                while twin.loss(&batch, &(&x - &gradient * step_size)).unwrap()
                    > loss - 0.1 * step_size * norm_sq
                {
                    step_size *= 0.9;
                }
            }
            x -= gradient * step_size;
            solver.step();
            assert!(solver.rule.output().distance(&x) < 1e-9, "{rule}");
        }
    }
}

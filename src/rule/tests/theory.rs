//! The papers' theorems, on seeded random problems.

use tch::Kind;

use super::{Solver, scalar, seeded};
use crate::math::random::Random;
use crate::math::vector::FlatVector;
use crate::oracle::Solution;

fn log_uniform(random: &mut Random, low: f64, high: f64) -> f64 {
    low * (high / low).powf(random.uniform())
}

fn gaussian_point(random: &mut Random, scale: f64) -> Vec<f64> {
    (0..2 + random.below(6)).map(|_| scale * random.normal()).collect()
}

fn norm(x: &[f64]) -> f64 {
    x.iter().map(|x| x * x).sum::<f64>().sqrt()
}

/// A random quadratic, with its μ and L, and its distance from the start to the optimum.
fn quadratic(random: &mut Random) -> (String, [f64; 3]) {
    let (start, scale) = (gaussian_point(random, 10.0), log_uniform(random, 1e-3, 1e3));
    let mut spectrum = Vec::from_iter(start.iter().map(|_| scale * log_uniform(random, 1e-3, 1.0)));
    spectrum.sort_by(f64::total_cmp);
    let spec = format!("problem: {{name: quadratic, spectrum: {spectrum:?}, start: {start:?}}}");
    (spec, [spectrum[0], spectrum[start.len() - 1], norm(&start)])
}

fn regression(seed: u64, problem: &str) -> String {
    format!("data: {{name: gaussian, samples: 30, features: 12, seed: {seed}}}\nproblem: {problem}")
}

#[test]
fn adgds_step_stays_above_half_the_inverse_smoothness() {
    for (seed, mut random) in seeded(12) {
        for problem in [
            quadratic(&mut random).0,
            regression(seed, "logistic"),
            regression(seed, "least_squares"),
        ] {
            let mut solver = Solver::from_spec(&format!("{problem}\nrule: adgd"));
            let floor = 1.0 / (2.0 * solver.oracle.smoothness().unwrap());
            solver.step();
            for k in 1..60 {
                let step_size = scalar(&solver.step(), "step_size").unwrap();
                assert!(
                    step_size >= floor * (1.0 - 1e-6),
                    "{problem}, step {k}: {step_size} < {floor}"
                );
            }
        }
    }
}

#[test]
fn adgd_converges_from_afar_where_no_smoothness_constant_exists() {
    let quartic = |x: f64| (x.powi(4), 4.0 * x.powi(3));
    let exponential = |x: f64| (x.exp() + (-x).exp(), x.exp() - (-x).exp());
    for (seed, mut random) in seeded(8) {
        let side = if seed % 2 == 0 { 1.0 } else { -1.0 };
        for (function, farthest) in [(quartic as fn(f64) -> _, 1e20), (exponential, 600.0)] {
            let start = side * log_uniform(&mut random, 10.0, farthest);
            let mut solver = Solver::on_function("adgd", start, function);
            solver.losses(2000);
            assert!(solver.point()[0].abs() < 1e-6, "from {start} to {:?}", solver.point());
        }
    }
}

#[test]
fn nesterov_keeps_within_its_bound() {
    let check = |problem: &str, smoothness: f64, distance: f64, f_star: f64| {
        let losses = Solver::from_spec(&format!("{problem}\nrule: nesterov")).losses(150);
        for (k, loss) in (1..).zip(losses) {
            let bound = 2.0 * smoothness * (distance / f64::from(k)).powi(2);
            assert!(loss - f_star <= bound, "{problem}, step {k}: {} > {bound}", loss - f_star);
        }
    };
    for (seed, mut random) in seeded(12) {
        let (problem, [_, smoothness, distance]) = quadratic(&mut random);
        check(&problem, smoothness, distance, 0.0);

        let lasso = regression(seed, "{name: least_squares, l1: 0.02}");
        let mut solved = Solver::from_spec(&format!("{lasso}\nrule: adprox"));
        let f_star = solved.losses(500)[499];
        check(&lasso, solved.oracle.smoothness().unwrap(), solved.rule.output().length(), f_star);
    }
}

#[test]
fn apg_polyaks_estimate_never_falls_under_the_true_strong_convexity() {
    for (seed, mut random) in seeded(8) {
        let (problem, [convexity, smoothness, _]) = quadratic(&mut random);
        let problems = [
            (problem, convexity.min(smoothness / 4.0)),
            (regression(seed, "{name: logistic, l2: 0.01}"), 0.01),
            (regression(seed, "{name: least_squares, l2: 0.05, l1: 0.02}"), 0.05),
        ];
        for (problem, convexity) in problems {
            let mut oracle = Solver::from_spec(&format!("{problem}\nrule: gd")).oracle;
            let f_star = Solution::find(&mut oracle, Kind::Double).unwrap().value;
            for variant in ["momentum", "estimate_sequence"] {
                let rule = format!("rule: {{name: apg_polyak, variant: {variant}}}");
                let mut solver =
                    Solver::from_spec(&format!("{problem}\nf_star: {f_star:e}\n{rule}"));
                // Long enough to reach machine precision, where rounding could drag it down.
                for k in 0..300 {
                    let estimate = scalar(&solver.step(), "strong_convexity").unwrap();
                    assert!(
                        estimate >= convexity * (1.0 - 1e-9),
                        "{problem}, {rule}, step {k}: {estimate}"
                    );
                }
            }
        }
    }
}

fn power(p: usize, start: &[f64], rule: &str) -> Solver {
    Solver::from_spec(&format!("problem: {{name: power, p: {p}, start: {start:?}}}\nrule: {rule}"))
}

#[test]
fn rgd_is_linear_on_a_power_of_the_norm_and_gd_is_not() {
    for (_, mut random) in seeded(10) {
        let (p, s) = (3 + random.below(4), 0.05 + 0.3 * random.uniform());
        let start = gaussian_point(&mut random, 1.0);
        let start = Vec::from_iter(start.iter().map(|x| x / norm(&start)));
        let losses = power(p, &start, &format!("{{name: rgd, order: {p}, lr: {s}}}")).losses(40);
        for (k, loss) in (1..).zip(losses) {
            let exact = (1.0 - s).powi(k * p as i32) / p as f64;
            assert!((loss / exact - 1.0).abs() < 1e-9, "p = {p}, step {k}: {loss}, not {exact}");
        }
        // Its rate is k^(−p/(p − 2)), so twice the steps gain a factor of 8 at most.
        let losses = power(p, &start, &format!("{{name: gd, lr: {s}}}")).losses(200);
        assert!(losses[199] > losses[99] / 8.0, "p = {p}");
    }
}

#[test]
fn argd_keeps_within_its_bound() {
    for (_, mut random) in seeded(12) {
        let (p, s) = (2 + random.below(3), 0.02 + 0.1 * random.uniform());
        let scale = log_uniform(&mut random, 0.1, 100.0);
        let start = gaussian_point(&mut random, scale);
        let losses = power(p, &start, &format!("{{name: argd, order: {p}, lr: {s}}}")).losses(600);
        // f(yᵏ) − f* ≤ D/(C·kᵖ), where D is the Bregman distance of (2^(p − 2)/p)‖x − x⁰‖ᵖ.
        let p = p as f64;
        let distance = 2f64.powf(p - 2.0) / p * norm(&start).powf(p);
        let constant = (s / 2.0).powf(p - 1.0) / p.powf(p);
        for (k, loss) in (1..).zip(losses) {
            let bound = distance / (constant * f64::from(k).powf(p));
            assert!(loss <= bound, "p = {p}, step {k}: {loss} > {bound}");
        }
    }
}

#[test]
fn rgd_of_infinite_order_moves_by_exactly_its_step_size() {
    let mut solver = power(4, &[3.0, 4.0], "{name: rgd, order: inf, lr: 0.5}");
    solver.losses(4);
    assert!((norm(&solver.point()) - 3.0).abs() < 1e-12);
}

#[test]
fn the_coordinate_rules_are_their_parents_in_one_dimension() {
    for (coordinate, parent) in [("rcd", "rgd"), ("arcd", "argd")] {
        let losses = |name| power(4, &[2.0], &format!("{{name: {name}, lr: 0.1}}")).losses(20);
        assert_eq!(losses(coordinate), losses(parent));
    }
}

#[test]
fn arcd_follows_its_formulas_on_uniformly_drawn_coordinates() {
    // On ‖x‖²/2 with p = 2, g(x) = x, σ = s and z = x⁰ + w.
    let (start, s, d) = ([1.0, -2.0, 3.0], 0.3, 3.0f64);
    let mut solver = power(2, &start, "{name: arcd, order: 2, lr: 0.3}");
    let (mut y, mut w, mut draws) = (start, [0.0; 3], [0; 3]);
    for k in (0..90).map(f64::from) {
        solver.step();
        let x: [f64; 3] = std::array::from_fn(|i| (2.0 * (start[i] + w[i]) + k * y[i]) / (k + 2.0));
        let found = solver.point();
        let change = |i: &usize| (found[*i] / x[*i] - 1.0).abs();
        let drawn = (0..3).max_by(|a, b| change(a).total_cmp(&change(b))).unwrap();
        w[drawn] -= (s / 2.0) / 4.0 / d.powi(2) * 2.0 * (k + 1.0) * d * x[drawn];
        y = x;
        y[drawn] -= s * x[drawn];
        assert!((0..3).all(|i| (found[i] - y[i]).abs() < 1e-12), "step {k}: {found:?}, not {y:?}");
        draws[drawn] += 1;
    }
    assert!(draws.iter().all(|count| (18..=42).contains(count)), "{draws:?}");
}

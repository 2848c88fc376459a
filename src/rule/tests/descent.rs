//! Wilson, Mackey and Wibisono's theorems for the higher-order and non-Euclidean methods, and what
//! their inner solves must find, on seeded random problems.

use tch::{Kind, Tensor};

use super::{Solver, scalar, seeded};
use crate::library::{Method, minimize};
use crate::math::random::Random;
use crate::math::vector::FlatVector;
use crate::rule::Outcome;

const SAMPLES: f64 = 30.0;
const FEATURES: f64 = 12.0;
/// Under an `l2` of 0.1, no point further from 0 has a lower loss than the start. That bounds B.
const RADIUS: f64 = 4.0;
/// Each with the least and the greatest eigenvalue that its B can have.
const GEOMETRIES: [(&str, f64, f64); 3] = [
    ("euclidean", 1.0, 1.0),
    ("quartic", 1.0, 1.0 + 3.0 * RADIUS * RADIUS),
    ("hyperbolic", 1.0 / (1.0 + RADIUS), 1.0),
];

fn logistic(seed: u64, l2: f64, rule: &str) -> Solver {
    Solver::from_spec(&format!(
        "data: {{name: gaussian, samples: {SAMPLES}, features: {FEATURES}, seed: {seed}}}\n\
         problem: {{name: logistic, l2: {l2}}}\nrule: {{name: {rule}}}"
    ))
}

fn smoothness(seed: u64, l2: f64) -> f64 {
    logistic(seed, l2, "gd").oracle.smoothness().unwrap()
}

/// The Hölder constant of the unpenalised loss's derivative of `order` − 1.
fn holder_constant(seed: u64, order: u32, holder: f64) -> f64 {
    // λmax(AᵀA/n) bounds the rows' lengths, and the third derivative of a sample's loss is under 0.1.
    let (l, top) = (smoothness(seed, 0.0), 4.0 * smoothness(seed, 0.0));
    let (lipschitz, range) = match order {
        2 => (l, 2.0 * (FEATURES * top).sqrt()),
        _ => (0.1 * top * (SAMPLES * top).sqrt(), l),
    };
    lipschitz.powf(holder) * range.powf(1.0 - holder)
}

#[derive(PartialEq)]
enum GradientAt {
    Start,
    End,
}

/// f(x) − f(x⁺) ≥ δ‖g‖^(q/(q − 1)), where `delta` gets any η that the step reports.
#[track_caller]
fn assert_descends(mut solver: Solver, q: f64, at: GradientAt, delta: impl Fn(Option<f64>) -> f64) {
    let measure = |solver: &mut Solver| solver.oracle.measure(solver.rule.output(), true).unwrap();
    let mut before = measure(&mut solver);
    for k in 0..5 {
        let (eta, after) = (scalar(&solver.step(), "eta"), measure(&mut solver));
        let norm = if at == GradientAt::Start { before.1 } else { after.1 };
        let bound = delta(eta) * norm.unwrap().powf(q / (q - 1.0));
        assert!(
            before.0 - after.0 >= bound - f64::EPSILON && bound > 0.0,
            "step {k}: {before:?}, {after:?}, {bound}"
        );
        before = after;
    }
}

#[test]
fn tensor_meets_the_descent_inequality_and_an_eta_that_adapts_stays_long() {
    for (seed, mut random) in seeded(6) {
        for (order, holder) in [(2, 1.0), (3, 1.0), (2, 0.5), (3, 0.2 + 0.7 * random.uniform())] {
            let (q, constant) =
                (f64::from(order) - 1.0 + holder, holder_constant(seed, order, holder));
            let short = 0.5 / constant;
            let delta = |adapted: Option<f64>| {
                let eta = adapted.unwrap_or(short);
                assert!(eta >= short, "η = {eta} is under {short}");
                (1.0 / eta + constant).powf(-q / (q - 1.0)) / (3.0 * eta)
            };
            for more in [format!("eta: {short}"), "tolerance: 1e-10".into()] {
                let rule = format!("tensor, order: {order}, holder: {holder}, {more}");
                assert_descends(logistic(seed, 0.0, &rule), q, GradientAt::End, delta);
            }
        }
    }
}

#[test]
fn the_proximal_and_non_euclidean_methods_meet_the_descent_inequality() {
    const L2: f64 = 0.1;
    for (seed, mut random) in seeded(6) {
        let (l, solver) = (smoothness(seed, L2), |rule: String| logistic(seed, L2, &rule));
        for (geometry, least, most) in GEOMETRIES {
            let (p, long) = (2.0 + 2.0 * random.uniform(), 0.1 + 5.0 * random.uniform());
            let rule = format!("proximal_point, geometry: {geometry}, order: {p}, eta: {long}");
            let delta = (long / f64::sqrt(most)).powf(p / (p - 1.0)) / (p * long);
            assert_descends(solver(rule), p, GradientAt::End, |_| delta);

            let rule = format!("bregman_proximal, geometry: {geometry}, lr: {long}");
            assert_descends(solver(rule), 2.0, GradientAt::End, |_| long / most);

            for name in ["natural_gradient", "mirror_descent"] {
                let rule = format!("{name}, geometry: {geometry}, lr: {}", least / l);
                assert_descends(solver(rule), 2.0, GradientAt::Start, |_| least / l / (2.0 * most));
            }
        }
        let rule = format!("natural_gradient, geometry: objective, lr: {}", L2 / l);
        assert_descends(solver(rule), 2.0, GradientAt::Start, |_| L2 / l / (2.0 * l));
    }
}

/// The bound on f(yᵏ) − f*, of order k^(−(3q − 2)/2), for a start at `distance` from the optimum.
/// It is distance²/(2A), with the least A that ‖λ·g(y) + d‖ ≤ κ‖d‖ and λ ≥ ¾σ allow.
fn accelerated_bound(q: f64, eta: f64, kappa: f64, distance: f64, k: f64) -> f64 {
    let spent = distance.powi(2) / (1.0 - kappa * kappa);
    let scale = 0.75 * eta / spent.powf((q - 2.0) / 2.0) / 2f64.powf(q);
    distance.powi(2) / (2.0 * scale * (2.0 * k / q).powf((3.0 * q - 2.0) / 2.0))
}

#[test]
fn the_accelerated_rules_keep_within_a_bound_that_the_plain_ones_break() {
    // A wide spectrum is the worst case. A quadratic's Taylor model is exact, so κ is ¼ for any η.
    for (_, mut random) in seeded(2) {
        let start = Vec::from_iter((0..6).map(|_| 1.0 + random.uniform()));
        let distance = Tensor::from_slice(&start).length();
        let problem = format!(
            "problem: {{name: quadratic, spectrum: [1e-6, 1], dimension: 6, start: {start:?}}}"
        );
        for (rule, q, eta) in [
            ("tensor", 3.0, 1.0),
            ("tensor, holder: 0.5", 2.5, 1.0),
            ("proximal_point", 2.0, 1.0),
            ("proximal_point, order: 3", 3.0, 1.0),
        ] {
            let is_within = |accelerated: bool| {
                let rule =
                    format!("rule: {{name: {rule}, eta: {eta}, accelerated: {accelerated}}}");
                let mut solver = Solver::from_spec(&format!("{problem}\n{rule}"));
                let bound = |k: u32| accelerated_bound(q, eta, 0.25, distance, k.into());
                (1..=400).all(|k| solver.losses(1)[0] <= bound(k))
            };
            assert!(is_within(true) && !is_within(false), "{rule} on {problem}");
        }
    }
}

#[test]
fn the_accelerated_rules_keep_within_their_bound_on_a_logistic_loss() {
    const L2: f64 = 1e-3;
    for (seed, _) in seeded(4) {
        let mut solved = logistic(seed, L2, "lbfgs");
        let (f_star, distance) = (solved.losses(200)[199], solved.rule.output().length());
        let short = 0.5 / holder_constant(seed, 3, 1.0);
        for (rule, q) in [
            (format!("tensor, eta: {short}"), 3.0),
            ("tensor".into(), 3.0),
            ("tensor, order: 2".into(), 2.0),
            (format!("proximal_point, order: 4, eta: {short}"), 4.0),
        ] {
            let mut solver = logistic(seed, L2, &format!("{rule}, accelerated: true"));
            let mut least_eta = f64::INFINITY;
            for k in 1..=30 {
                let step = solver.step();
                let fixed = rule.contains("eta").then_some(short);
                least_eta =
                    scalar(&step, "eta").or(fixed).map_or(least_eta, |eta| eta.min(least_eta));
                let bound = accelerated_bound(q, least_eta, 7.0 / 8.0, distance, k.into());
                assert!(solver.loss() - f_star <= bound + 1e-15, "{rule}, step {k}");
            }
        }
    }
}

fn gaussian(random: &mut Random, shape: &[i64]) -> Tensor {
    let entries = (0..shape.iter().product()).map(|_| random.normal());
    Tensor::from_slice(&Vec::from_iter(entries)).view(shape)
}

#[test]
fn tensors_step_is_the_models_global_minimum_under_negative_curvature() {
    for (seed, mut random) in seeded(400) {
        let size = 2 + random.below(8) as i64;
        let half = gaussian(&mut random, &[size, size]);
        let hessian = &half + half.tr() - Tensor::eye(size, tch::kind::DOUBLE_CPU) * 2.0;
        let (values, vectors) = hessian.linalg_eigh("U");
        let (least, lowest) = (values.double_value(&[0]), vectors.select(1, 0));
        // In the hard case the gradient has no part along the lowest curvature.
        let gradient = gaussian(&mut random, &[size]) * [1.0, 1e-3][random.below(2)];
        let hidden = [0.0, 1.0 - 1e-9, 1.0][seed as usize % 3];
        let gradient = gradient.plus(-hidden * gradient.inner_product(&lowest), &lowest);
        let (eta, holder) = (0.1 + 3.0 * random.uniform(), [1.0, 0.5][random.below(2)]);

        let method =
            Method::new(&format!("{{name: tensor, eta: {eta}, holder: {holder}}}")).steps(1);
        let model = |d: &Tensor| d.dot(&gradient) + d.dot(&hessian.mv(d)) / 2.0;
        let d = minimize(method, &gradient.zeros_like(), model).unwrap().x;
        let shift = d.length().powf(holder) / eta;
        let residual = (hessian.mv(&d) + &d * shift + &gradient).length();
        assert!(residual < 1e-9 * shift * d.length(), "case {seed}: a residual of {residual}");
        assert!(shift + least > -1e-9, "case {seed}: μ = {shift}, under a curvature of {least}");
    }
}

#[test]
fn tensor_leaves_a_saddle_from_beside_it_and_from_the_line_that_leads_into_it() {
    // The saddle is at 0, and the least value is −¼, where the last entry is ±1.
    let curvatures = Tensor::linspace(0.5, 4.0, 29, tch::kind::DOUBLE_CPU);
    let function = |x: &Tensor| {
        let (rest, last) = (x.narrow(0, 0, 29), x.get(29).square());
        (rest.square() * &curvatures).sum(Kind::Double) / 2.0 + last.square() / 4.0 - last / 2.0
    };
    for (_, mut random) in seeded(3) {
        let beside = gaussian(&mut random, &[30]) * 1e-12;
        let leading_in = gaussian(&mut random, &[30]);
        _ = leading_in.get(29).zero_();
        let least = |rule: &str, start| {
            minimize(Method::new(rule).steps(25).tolerance(0.0), start, function).unwrap().loss
        };
        for rule in ["tensor", "{name: tensor, eta: 0.3}", "{name: tensor, holder: 0.5}"] {
            for start in [&beside, &leading_in] {
                assert!((least(rule, start) + 0.25).abs() < 1e-12, "{rule}");
            }
        }
        assert!(
            least("{name: gd, lr: 0.2}", &beside) > -1e-9 && least("lbfgs", &leading_in) >= 0.0
        );
    }
}

#[test]
fn the_solved_steps_factorise_a_matrix_through_its_negative_curvature() {
    let scratch = crate::testing::Scratch::new();
    let (_, mut random) = seeded(1).next().unwrap();
    let rating = |cell| format!("{} {} {}\n", 1 + cell / 7, 1 + cell % 7, 1 + random.below(5));
    scratch.write("ratings", String::from_iter((0..63).step_by(2).map(rating)));
    for rule in [
        "tensor",
        "tensor, eta: 0.05",
        "tensor, accelerated: true, restart_every: 5",
        "proximal_point, eta: 100",
        "bregman_proximal, geometry: quartic, lr: 1000",
    ] {
        let spec = "data: {name: ratings, path: ratings}\nf_star: auto\n\
                    problem: {name: matrix_factorization, rank: 3}";
        let run = scratch.prepare(format!("{spec}\nrule: {{name: {rule}}}"), &[]).unwrap();
        let gap =
            Solver { rule: run.rule, oracle: run.oracle }.losses(60)[59] - run.f_star.unwrap();
        assert!(gap.abs() < 1e-9, "{rule} ends {gap} above the truncated SVD");
    }
}

#[test]
fn the_accelerated_loop_starts_afresh_where_no_lambda_fits() {
    // At the kink σ jumps by a factor of 4, past the whole of the search's window.
    let kinked = |x: f64| if x > 1.0 { (8.0 * x - 7.5, 8.0) } else { (x * x / 2.0, x) };
    for start in 2..30 {
        let rule = "{name: argd_ms, order: 4, lr: 0.1}";
        let end = Solver::on_function(rule, start.into(), kinked).losses(100)[99];
        assert!(end < 1e-3, "from {start} it ends at {end}");
    }
}

#[test]
fn a_step_that_is_lost_in_rounding_far_from_the_optimum_is_no_convergence() {
    for rule in ["proximal_point", "proximal_point, order: 3", "bregman_proximal, lr: 1"] {
        let spec = format!("problem: {{name: power, start: 1e30}}\nrule: {{name: {rule}}}");
        let mut solver = Solver::from_spec(&spec);
        let first = solver.loss();
        assert!((0..3).all(|_| solver.step().outcome == Outcome::Taken), "{rule}");
        assert!(solver.loss() < first / 2.0, "{rule}");
    }
}

#[test]
fn a_loss_that_falls_to_the_least_float_has_converged() {
    for (problem, rule) in [
        ("quadratic, spectrum: [0.01, 1], dimension: 30", "growth: 100"),
        ("power, p: 1.5, start: [1, 2]", "accelerated: true"),
    ] {
        let spec = format!("problem: {{name: {problem}}}\nrule: {{name: tensor, {rule}}}");
        let mut solver = Solver::from_spec(&spec);
        let mut outcomes = (0..2000).map(|_| solver.step().outcome);
        assert_eq!(outcomes.find(|&end| end != Outcome::Taken), Some(Outcome::Converged), "{spec}");
        assert!(solver.loss() < 1e-200, "{spec}");
    }
}

#[test]
fn damped_newton_goes_downhill_under_negative_curvature_and_says_so() {
    let hill = |x: f64| (x.cos(), -x.sin());
    let mut solver =
        Solver::on_function("{name: natural_gradient, geometry: objective}", 0.3, hill);
    let step = solver.step();
    assert!((solver.point()[0] - 0.3 - 0.3f64.tan()).abs() < 1e-8);
    assert_eq!(scalar(&step, "unfinished_solves"), Some(1.0));
    assert!(step.note.unwrap().contains("not positive definite"));
}

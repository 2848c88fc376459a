//! Each problem against its textbook formula on dense tensors, differentiated by autograd.

use tch::{Kind, Tensor};

use crate::distributed::Shard;
use crate::math::random::{Purpose, Random};
use crate::math::vector::FlatVector;
use crate::objective::{Draw, Objective};
use crate::oracle::Solution;
use crate::run::Experiment;
use crate::testing::{Scratch, assert_refused};

const ROWS: &str = "1 1:0.5 3:-1\n2 2:2 3:0.25\n2 1:-1.5 2:1\n1\n2 1:1 2:1 3:3\n";
const MATRIX: [[f64; 3]; 5] =
    [[0.5, 0.0, -1.0], [0.0, 2.0, 0.25], [-1.5, 1.0, 0.0], [0.0; 3], [1.0, 1.0, 3.0]];
const LABELS: [f64; 5] = [1.0, 2.0, 2.0, 1.0, 2.0];
const RATINGS: &str = "1 1 5\n1 3 1\n2 2 4\n3 1 2\n3 2 3\n4 3 4.5\n";
const RATED: [[f64; 3]; 4] = [[5.0, 0.0, 1.0], [0.0, 4.0, 0.0], [2.0, 3.0, 0.0], [0.0, 0.0, 4.5]];

const ON_ROWS: &str = "data: {name: libsvm, path: rows, test_path: rows}";
const ON_RATINGS: &str = "data: {name: ratings, path: ratings}";

fn try_prepare(data: &str, problem: &str) -> anyhow::Result<Experiment> {
    let scratch = Scratch::new();
    scratch.write("rows", ROWS);
    scratch.write("ratings", RATINGS);
    scratch.prepare(format!("{data}\nproblem: {{name: {problem}}}\nrule: adprox"), &[])
}

fn prepare(data: &str, problem: &str) -> Experiment {
    try_prepare(data, problem).unwrap()
}

fn gaussian(length: usize, seed: u64) -> Tensor {
    let mut random = Random::new(seed, Purpose::Data);
    Tensor::from_slice(&Vec::from_iter((0..length).map(|_| random.normal())))
}

fn sum(values: Tensor) -> Tensor {
    values.sum(Kind::Double)
}

#[track_caller]
fn assert_matches(data: &str, problem: &str, formula: impl Fn(&Tensor) -> Tensor) {
    let Experiment { mut oracle, rule, .. } = prepare(data, problem);
    for seed in 0..3 {
        let x = gaussian(rule.output().numel(), seed);
        let (loss, gradient) = oracle.exact_gradient(&x).unwrap();
        assert_eq!(oracle.measure(&x, false).unwrap().0, loss + oracle.penalty(&x), "{problem}");
        let (batch, vector) = (oracle.draw(Draw::Next), gaussian(x.numel(), seed + 10));
        let product = oracle.hessian_vector_product(&batch, &x, &vector).unwrap();
        let x = x.set_requires_grad(true);
        let derivative = |of: &Tensor| Tensor::run_backward(&[of], &[&x], true, true).remove(0);
        let expected = formula(&x);
        let first = derivative(&expected);
        let second = derivative(&first.dot(&vector));
        assert!((loss / expected.double_value(&[]) - 1.0).abs() < 1e-12, "{problem}");
        assert!(gradient.distance(&first) < 1e-12 * gradient.length(), "{problem}");
        assert!(product.distance(&second) < 1e-12 * product.length(), "{problem}");
    }
}

#[test]
fn every_loss_gradient_and_hessian_vector_product_matches_autograd() {
    let (a, b) = (Tensor::from_slice2(&MATRIX), Tensor::from_slice(&LABELS));
    let signs: Tensor = 2.0 * &b - 3.0;
    let logistic = |z: Tensor| sum((-&signs * z).exp().log1p()) / 5.0;
    let weights = |x: &Tensor| x.narrow(0, 0, 3);
    let ridge = |x: &Tensor| sum(weights(x).square()) * 0.15;

    assert_matches(ON_ROWS, "logistic, l2: 0.3", |x| logistic(a.mv(x)) + ridge(x));
    assert_matches(ON_ROWS, "logistic, l2: 0.3, intercept: true", |x| {
        logistic(a.mv(&weights(x)) + x.get(3)) + ridge(x)
    });
    assert_matches(ON_ROWS, "least_squares, l2: 0.3, l1: 1", |x| {
        sum((a.mv(x) - &b).square()) / 10.0 + ridge(x)
    });
    assert_matches(&format!("{ON_ROWS}\nweight_decay: 0.3"), "logistic", |x| {
        logistic(a.mv(x)) + ridge(x)
    });
    for p in [1.5, 3.0, 4.0] {
        assert_matches(ON_ROWS, &format!("lp, p: {p}"), |x| {
            sum((a.mv(x) - &b).abs().pow_tensor_scalar(p)) / (5.0 * p)
        });
    }
    assert_matches(ON_ROWS, "svm_dual", |x| {
        sum(a.tr().mv(&(x * &signs)).square()) / 2.0 - x.sum(Kind::Double)
    });

    let rated = Tensor::from_slice2(&RATED);
    assert_matches(ON_RATINGS, "matrix_factorization, rank: 2", |x| {
        let factors = x.view([7, 2]).split_with_sizes([4, 3], 0);
        sum((factors[0].mm(&factors[1].tr()) - &rated).square()) / 2.0
    });
    assert_matches(ON_RATINGS, "matrix_completion", |x| {
        sum(((x.view([4, 3]) - &rated) * rated.ne(0.0)).square()) / 2.0
    });

    let spectrum = Tensor::from_slice(&[0.5, 2.0, 8.0]);
    assert_matches("", "quadratic, spectrum: [0.5, 8], dimension: 3", |x| {
        sum(x.square() * &spectrum) / 2.0
    });
    assert_matches("", "power, p: 3, dimension: 4", |x| x.norm().pow_tensor_scalar(3) / 3.0);
    assert_matches("", "hamiltonian", |x| {
        (x.get(0) + x.get(1)).pow_tensor_scalar(4)
            + (x.get(0) - x.get(1)).pow_tensor_scalar(4) / 16.0
    });
}

#[test]
fn cubic_is_the_logistic_losss_taylor_model_with_either_form_of_hessian() {
    // Three rows have fewer entries than a dense Hessian, and five rows have as many.
    for rows in [3, 5] {
        let a = Tensor::from_slice2(&MATRIX[..rows]);
        let signs: Tensor = 2.0 * Tensor::from_slice(&LABELS[..rows]) - 3.0;
        let data = format!("data: {{name: libsvm, path: rows, train_limit: {rows}}}");
        assert_matches(&data, "cubic, m: 7", |x| {
            let zero = x.zeros_like().set_requires_grad(true);
            let derivative =
                |of: Tensor| Tensor::run_backward(&[of], &[&zero], true, true).remove(0).dot(x);
            let first = derivative((-&signs * a.mv(&zero)).exp().log1p().mean(Kind::Double));
            derivative(first.shallow_clone()) / 2.0
                + first
                + x.norm().pow_tensor_scalar(3) * (7.0 / 6.0)
        });
    }
}

#[test]
fn the_mini_batches_of_a_pass_average_to_the_full_gradient() {
    let spec =
        "data: {name: gaussian, samples: 12}\nproblem: {name: logistic, l2: 0.1}\nbatch_size: 4";
    let mut oracle = crate::testing::experiment(spec).oracle;
    let x = gaussian(10, 0);
    let mut mean = x.zeros_like();
    for _ in 0..3 {
        let batch = oracle.draw(Draw::Next);
        mean += oracle.gradient(&batch, &x).unwrap().1 / 3.0;
    }
    assert!(mean.distance(&oracle.exact_gradient(&x).unwrap().1) < 1e-14);
}

#[test]
fn smoothness_is_the_top_of_the_spectrum() {
    let top = |a: Tensor| a.tr().mm(&a).linalg_eigvalsh("U").max().double_value(&[]);
    let a = || Tensor::from_slice2(&MATRIX);
    let with_ones = Tensor::cat(&[a(), a().narrow(1, 0, 1).ones_like()], 1);
    for (problem, expected) in [
        ("logistic, l2: 0.3", top(a()) / 20.0 + 0.3),
        ("least_squares, intercept: true", top(with_ones) / 5.0),
        ("svm_dual", top(a())),
    ] {
        let found = prepare(ON_ROWS, problem).oracle.smoothness().unwrap();
        assert!((found / expected - 1.0).abs() < 1e-12, "{problem}: {found}, not {expected}");
    }
    assert_eq!(prepare(ON_ROWS, "lp").oracle.smoothness(), None);
}

#[test]
fn each_proximal_map_minimises_what_defines_it() {
    for (data, problem) in [
        (ON_ROWS, "least_squares, l1: 0.8, intercept: true"),
        (ON_ROWS, "svm_dual, c: 0.5"),
        (ON_RATINGS, "matrix_completion, nuclear: 1.5"),
    ] {
        let Experiment { oracle, rule, .. } = prepare(data, problem);
        let length = rule.output().numel();
        let x = gaussian(length, 0);
        let cost = |y: &Tensor| oracle.penalty(y) + y.distance(&x).powi(2) / (2.0 * 0.7);
        let best = oracle.prox(x.copy(), 0.7);
        assert!(cost(&best) < cost(&x), "{problem}");
        for seed in 1..200 {
            // Half of the rivals keep the zeros, or a sparse optimum would beat them all too easily.
            let nudge =
                gaussian(length, seed) * if seed % 2 == 0 { best.abs() } else { best.ones_like() };
            assert!(cost(&best) <= cost(&best.plus(1e-3, &nudge)), "{problem}");
        }
    }
}

#[test]
fn f_star_auto_finds_values_known_in_closed_form() {
    let solve = |data: &str, problem| {
        Solution::find(&mut prepare(data, problem).oracle, Kind::Double).unwrap().value
    };
    // Weight decay, however slight, forces the iterative solve in place of the decomposition.
    let with_decay = format!("{ON_RATINGS}\nweight_decay: 1e-30");
    let [decomposed, solved] =
        [ON_RATINGS, &with_decay].map(|data| solve(data, "matrix_factorization, rank: 2"));
    assert!(decomposed > 1.0 && (decomposed - solved).abs() < 1e-12, "{decomposed}, {solved}");

    let (a, b) = (Tensor::from_slice2(&MATRIX), Tensor::from_slice(&LABELS));
    let residual = a.mv(&a.pinverse(1e-15).mv(&b)).distance(&b);
    assert!((solve(ON_ROWS, "least_squares") - residual.powi(2) / 10.0).abs() < 1e-14);
}

#[test]
fn classifiers_are_scored_by_the_signs_of_their_predictions() {
    // Both give w = (1, 1, 3), whose predictions are −2.5, 2.75, −0.5, 0 and 11.
    for (problem, x) in
        [("logistic", &[1.0, 1.0, 3.0][..]), ("svm_dual", &[0.0, 0.0, 0.0, 0.0, 1.0])]
    {
        let score = prepare(ON_ROWS, problem).oracle.parallel.metrics(&Tensor::from_slice(x));
        assert_eq!(score.unwrap()[0].1.accuracy(), Some(0.8), "{problem}");
    }
}

#[test]
fn a_problem_on_the_wrong_data_is_refused() {
    assert_refused(try_prepare("data: digits", "logistic"), &["line 2", "libsvm"]);
    assert_refused(try_prepare(ON_ROWS, "matrix_factorization"), &["needs ratings"]);
    assert_refused(try_prepare(ON_ROWS, "quadratic"), &["uses no data"]);
    assert_refused(try_prepare("data: libsvm", "logistic"), &["line 1", "`path` is missing"]);
    assert_refused(try_prepare("batch_size: 2", "power"), &["batch_size", "no mini-batches"]);
    assert_refused(try_prepare("", "hamiltonian, start: [1, 2, 3]"), &["`start`", "2 of them"]);
}

#[test]
fn one_hot_rows_give_the_same_derivatives_through_their_patterns() {
    let mut random = crate::math::random::Random::new(0, crate::math::random::Purpose::Data);
    let mut row = |index: usize| {
        let entries = (0..11).map(|field| format!(" {}:1", 1 + 3 * field + random.below(2)));
        format!("{}{}\n", index % 2, String::from_iter(entries))
    };
    let scratch = crate::testing::Scratch::new();
    scratch.write("rows", String::from_iter((0..2000).map(&mut row)) + "1\n0 40:1");
    let data = "data: {name: libsvm, path: rows}";
    for problem in ["{name: logistic, l2: 0.1, intercept: yes}", "least_squares"] {
        let mut run = scratch.prepare(format!("{data}\nproblem: {problem}"), &[]).unwrap();
        let loaded = run.spec.data.as_ref().unwrap().load(crate::data::Fetch::Never, Shard::WHOLE);
        let crate::data::Data::Table(tables) = loaded.unwrap().data else { panic!("not rows") };
        assert!(super::patterns::Patterns::find(&tables.train).is_some());

        // Half batches take the rows as they are.
        let x = Tensor::arange(run.rule.output().numel() as i64, tch::kind::DOUBLE_CPU).cos();
        let [first, second, whole] = [1001, 1001, 2002].map(|size| {
            let batch = run.oracle.draw(crate::Draw::Sized(size));
            let (loss, gradient) = run.oracle.gradient(&batch, &x).unwrap();
            let product = run.oracle.hessian_vector_product(&batch, &x, &x.sin()).unwrap();
            (loss, Tensor::cat(&[gradient, product], 0))
        });
        assert!((whole.0 - (first.0 + second.0) / 2.0).abs() < 1e-13, "{problem}");
        assert!(whole.1.allclose(&((first.1 + second.1) / 2.0), 0.0, 1e-13, false), "{problem}");
    }
}

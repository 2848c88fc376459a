//! Runs on a `problem:`: tolerances, `f_star`, and the ways to converge.

use crate::sandbox::{Sandbox, tiny_data};

fn logistic(lines: &str) -> String {
    format!("{}\nproblem: {{name: logistic, l2: 0.001}}\n{lines}", tiny_data())
}

#[test]
fn f_star_auto_matches_the_reference_and_is_paid_for_apart() {
    let sandbox = Sandbox::new();
    let lasso = ["problem={name: least_squares, l1: 0.005}"];
    for (name, overrides, f_star) in
        [("smooth", &[][..], 0.3885951022952862), ("lasso", &lasso, 0.2937698402534631)]
    {
        let run =
            sandbox.run(name, &logistic("rule: gd\nf_star: auto\nstop: {steps: 7}"), overrides);
        assert!((run.result("f_star") - f_star).abs() < 1e-15, "{name}: {}", run.result("f_star"));
        assert_eq!(run.result("grad_evals"), 7.0);
        assert!(run.summary()["f_star_solve"]["grad_evals"].as_u64().unwrap() > 7);
        assert_eq!(run.curve("train/gap")[6], run.result("train_loss") - run.result("f_star"));
    }
}

#[test]
fn a_tolerance_ends_the_run_at_the_first_step_that_meets_it_even_between_rows() {
    let sandbox = Sandbox::new();
    for key in ["gap", "grad_norm"] {
        let (spec, tag) =
            (logistic(&format!("f_star: auto\nstop: {{{key}: 1e-7}}")), format!("train/{key}"));
        let dense = sandbox.run(&format!("{key}/dense"), &spec, &[]);
        let curve = dense.curve(&tag);
        assert_eq!(curve.iter().position(|&value| value <= 1e-7), Some(curve.len() - 1));
        assert_eq!(dense.summary()["status"], "converged");

        let sparse = sandbox.run(&format!("{key}/sparse"), &spec, &["log.every=100000"]);
        assert_eq!(sparse.numbers().last(), dense.numbers().last());
    }
}

#[test]
fn a_start_at_the_optimum_converges_without_a_step() {
    let sandbox = Sandbox::new();
    let big_penalty =
        format!("{}\nproblem: {{name: least_squares, l1: 100}}\nrule: gd", tiny_data());
    for (name, spec) in
        [("smooth", "problem: {name: quadratic, start: 0}"), ("lasso", &big_penalty)]
    {
        let summary = sandbox.run(name, spec, &[]).summary();
        assert_eq!(summary["status"], "converged", "{name}");
        assert_eq!(summary["steps"], 0, "{name}");
    }
}

#[test]
fn a_search_that_fails_at_machine_precision_has_converged() {
    let sandbox = Sandbox::new();
    let variants = ["keep", "reset", "interpolate", "warm_start", "grow"];
    let rules =
        variants.map(|variant| format!("{{name: armijo, variant: {variant}, initial_step: 10}}"));
    let others = ["{name: nesterov, line_search: true, restart: function}".to_string()];
    for (index, rule) in rules.iter().chain(&others).enumerate() {
        let spec = logistic(&format!("rule: {rule}\nf_star: auto\nstop: {{steps: 1e5}}"));
        let run = sandbox.run(&index.to_string(), &spec, &[]);
        assert_eq!(run.summary()["status"], "converged", "{rule}");
        assert!(run.result("gap") < 1e-12, "{rule}: {}", run.result("gap"));
    }
}

#[test]
fn an_omitted_step_size_is_the_inverse_smoothness_or_an_error() {
    let sandbox = Sandbox::new();
    let run = sandbox.run(
        "a",
        "problem: {name: quadratic, spectrum: [1, 8]}\nrule: gd",
        &["stop.steps=1"],
    );
    assert_eq!(run.curve("rule/step_size"), [0.125]);
    sandbox
        .try_run("b", "problem: hamiltonian\nrule: gd", &[])
        .expect(2, &["line 2", "`step_size`"]);
    sandbox
        .try_run("c", "problem: quadratic\nrule: polyak", &[])
        .expect(2, &["line 2", "`f_star`"]);
}

#[test]
fn a_million_columns_stay_sparse() {
    // Dense, these rows would take 160 GB.
    let row = |row: usize| format!("{} {}:1 {}:0.5\n", row % 2, row % 2 + 1, 1_000_000 - 40 * row);
    let sandbox = Sandbox::new();
    sandbox.write("rows", String::from_iter((0..20_000).map(row)));
    let spec =
        "data: {name: libsvm, path: rows, test_path: rows}\nproblem: logistic\nrule: nesterov";
    let run = sandbox.run("run", spec, &["stop.steps=5"]);
    assert_eq!((run.result("parameters"), run.result("test_accuracy")), (1e6, 1.0));
}

//! The same checks on every registered rule.

use super::{Solver, scalar};
use crate::objective::Objective;
use crate::rule::{Batches, Outcome, Registry};
use crate::testing::{Scratch, TINY, assert_refused, rule_sections};

const QUADRATIC: &str = "f_star: 0\nproblem: {name: quadratic, spectrum: [0.2, 0.5, 1]";

#[test]
fn every_rule_converges_on_a_quadratic() {
    for (_, rule) in rule_sections() {
        let mut solver =
            Solver::from_spec(&format!("{QUADRATIC}, start: [1, -2, 1]}}\nrule: {rule}"));
        let start = solver.loss();
        let end = solver.losses(1000)[999];
        assert!(end < 1e-6 * start, "{rule} ends at {end}");
    }
}

#[test]
fn every_rule_stays_at_the_optimum() {
    for (_, rule) in rule_sections() {
        let mut solver = Solver::from_spec(&format!("{QUADRATIC}, start: 0}}\nrule: {rule}"));
        for _ in 0..5 {
            assert_ne!(solver.step().outcome, Outcome::Diverged, "{rule}");
            assert_eq!(solver.point(), [0.0; 3], "{rule}");
        }
    }
}

/// The gradients and the losses that step `k` (from 0) must cost outside its inner solves.
fn cost(name: &str, rule: &str, k: u64, trials: u64) -> (u64, u64) {
    match name {
        "adaptive_sgd" | "adgd_plus" if k == 0 => (1, 0),
        "adaptive_sgd" if rule.contains("fresh_batch") => (3, 0),
        "adaptive_sgd" | "adgd_plus" | "apg_polyak" => (2, 0),
        "armijo_batch" | "armijo_batch_nonconvex" if rule.contains("line_search: false") => (1, 0),
        "armijo" | "armijo_batch" | "armijo_batch_nonconvex" | "sls" => (1, trials),
        "auto" | "lbfgs" => (trials + u64::from(k == 0), 0),
        "armijo_batch_accel" => (trials, trials),
        "nesterov" if rule.contains("line_search") => (1, trials),
        "nesterov" if rule.contains("restart") => (1, 1),
        "tensor" if rule.contains("accelerated") => (trials, 0),
        "tensor" if !rule.contains("eta") => (u64::from(k == 0), 0),
        _ if name == "argd_ms" || rule.contains("accelerated") => (trials + 1, 0),
        "runge_kutta" => (4, 0),
        _ => (1, 0),
    }
}

#[test]
fn every_rule_counts_its_evaluations() {
    for (name, rule) in rule_sections() {
        let problem =
            format!("data: {{name: libsvm, path: '{TINY}'}}\nproblem: logistic\nf_star: 0.3");
        let mut solver = Solver::from_spec(&format!("{problem}\nrule: {rule}"));
        let (mut evaluations, mut samples) = ((0, 0), (0, 0));
        for k in 0..10 {
            let step = solver.step();
            let [trials, inner] =
                ["trials", "inner_evals"].map(|key| scalar(&step, key).unwrap_or(0.0) as u64);
            let (gradients, losses) = cost(name, &rule, k, trials);
            let gradients = gradients + inner;
            let size = solver.oracle.take_record().batch_size as u64;
            evaluations = (evaluations.0 + gradients, evaluations.1 + losses);
            samples = (samples.0 + gradients * size, samples.1 + losses * size);
            // An evaluation for the log is not the rule's.
            solver.loss();
        }
        let counts = solver.oracle.counts();
        assert_eq!((counts.grad_evals, counts.loss_evals), evaluations, "{rule}");
        assert_eq!((counts.grad_samples, counts.loss_samples), samples, "{rule}");
    }
}

#[test]
fn every_rule_lowers_a_networks_loss() {
    let network = "data: {name: digits, train_limit: 100}\nmodel: [{linear: 8}, tanh, linear]";
    for (_, rule) in rule_sections() {
        let spec = format!("{network}\nbatch_size: full\nf_star: 0\nrule: {rule}");
        let mut solver = Solver::from_spec(&spec);
        let (start, end) = (solver.loss(), solver.losses(30)[29]);
        // `Optimizer` counts on this.
        let (kept, copy) = (solver.rule.output().shallow_clone(), solver.rule.output().copy());
        solver.step();
        assert!(kept.equal(&copy), "{rule} changes its output in place");
        assert!(end < start, "{rule} goes from {start} to {end}");
    }
}

#[test]
fn every_rule_takes_a_penalty_and_mini_batches_or_names_the_rules_that_do() {
    let base = format!("data: {{name: libsvm, path: '{TINY}'}}\nproblem: logistic\nf_star: 0");
    for rule in Registry::default().rules() {
        let prepare =
            |change| Scratch::new().prepare(format!("{base}\nrule: {}", rule.name), &[change]);
        match ["auto", "adprox", "gd", "nesterov", "apg_polyak"].contains(&rule.name) {
            true => _ = prepare("problem.l1=0.01").unwrap(),
            false => assert_refused(
                prepare("problem.l1=0.01"),
                &["line 4", "auto, adprox, gd, nesterov, apg_polyak"],
            ),
        }
        match rule.batches {
            Batches::Full => {
                assert_refused(prepare("batch_size=8"), &["mini-batches", "adaptive_sgd"])
            }
            Batches::Any | Batches::Own => _ = prepare("batch_size=8").unwrap(),
        }
    }
}

#[test]
fn a_search_steps_back_from_trials_that_are_not_finite() {
    // Infinite beyond 1, and NaN beyond −1.
    let barrier = |x: f64| match x < 1.0 {
        true => (-(1.0 - x).ln() - (1.0 + x).ln() + 1.0, 1.0 / (1.0 - x) - 1.0 / (1.0 + x)),
        false => (f64::INFINITY, f64::NAN),
    };
    for rule in [
        "{name: armijo, variant: reset, initial_step: 1e30}",
        "{name: armijo, variant: interpolate, initial_step: 1e6}",
        "{name: nesterov, line_search: true, step_size: 1e30}",
        "{name: sls, initial_step: 1e30}",
        "lbfgs",
        "tensor",
        "{name: tensor, order: 2}",
        "{name: proximal_point, eta: 1e6}",
        "{name: armijo_batch, initial_smoothness: 1e-29, epsilon: 1e-12}",
    ] {
        for start in [0.9, -0.9] {
            let losses = Solver::on_function(rule, start, barrier).losses(1000);
            assert!(losses.iter().all(|loss| loss.is_finite()), "{rule}");
            assert!(losses[999] - 1.0 < 1e-6, "{rule} ends at {}", losses[999]);
        }
    }
}

#[test]
fn the_docs_cover_every_rule_and_train_list_every_option() {
    let docs = include_str!("../../../docs/reference/rules.md");
    for rule in Registry::default().rules() {
        assert!(
            docs.contains(&format!("`{}`", rule.name)),
            "docs/reference/rules.md lacks `{}`",
            rule.name
        );
        let schema = (rule.schema)().to_value();
        for (name, option) in schema["properties"].as_object().into_iter().flatten() {
            assert!(
                option["description"].is_string(),
                "{}'s `{name}` needs a doc comment",
                rule.name
            );
        }
    }
}

//! What `adgd_plus` promises. `python/tests/test_adgd_plus.py` holds its steps to PyTorch's.

use super::{Solver, scalar};
use crate::objective::Objective;
use crate::testing::{Scratch, assert_refused};

const NETWORK: &str = "data: {name: digits, train_limit: 200}\nbatch_size: 16\ndtype: f64\n\
    model: [{linear: 8}, tanh, {dropout: 0.1}, linear]\nweight_decay: 0.01";

fn on_network(rule: &str) -> Solver {
    Solver::from_spec(&format!("{NETWORK}\nrule: {rule}"))
}

#[test]
fn with_every_part_off_it_takes_adaptive_sgds_steps() {
    let off = "metric: false, average: false, smoothing: 1, refresh_every: 1, max_update_ratio: 0";
    for shared in ["initial_step: 0.01", "initial_step: 0.1, gamma: 1, alpha: 0.5"] {
        let mut ours = on_network(&format!("{{name: adgd_plus, {off}, {shared}}}"));
        let mut theirs = on_network(&format!("{{name: adaptive_sgd, {shared}}}"));
        for k in 0..40 {
            let steps = [ours.step(), theirs.step()];
            for name in ["step_size", "smoothness"] {
                let [a, b] = steps.each_ref().map(|step| scalar(step, name).unwrap_or(1.0));
                assert!((a / b - 1.0).abs() < 1e-10, "{name} is {a} and {b} at step {k}");
            }
        }
        assert!(ours.rule.output().allclose(theirs.rule.output(), 0.0, 1e-10, false));
        assert_eq!(ours.oracle.counts(), theirs.oracle.counts());
    }
}

#[test]
fn once_settled_it_takes_six_gradients_in_five_steps() {
    for (options, gradients) in [("", 39 + 60), ("curvature: false", 70)] {
        let mut solver = on_network(&format!("{{name: adgd_plus, {options}}}"));
        (0..70).for_each(|_| _ = solver.step());
        assert_eq!(solver.oracle.counts().grad_evals, gradients, "{options}");
    }
}

#[test]
fn the_bound_lets_it_reach_a_solution_far_beyond_its_start() {
    for start in [0.0, 1e-3] {
        let far = |x: f64| ((x - 1e4).powi(2), 2.0 * (x - 1e4));
        let end = Solver::on_function("adgd_plus", start, far).losses(2000)[1999];
        assert!(end < 1e-6, "from {start} it ends at {end}");
    }
}

#[test]
fn options_that_leave_it_nothing_to_go_by_are_refused() {
    for (options, parts) in [
        ("average: false, momentum: 0.5", ["`momentum`", "`average`"]),
        ("curvature: false, max_update_ratio: 0", ["`curvature`", "`max_update_ratio`"]),
    ] {
        let spec = format!("{NETWORK}\nrule: {{name: adgd_plus, {options}}}");
        assert_refused(Scratch::new().prepare(spec, &[]), &[parts[0], parts[1], "line 6"]);
    }
}

//! What a run does and leaves behind.

use crate::sandbox::{Run, Sandbox, tiny_data};

const NOISY: &str = "data: {name: digits, augment: true}\nstop: {epochs: 2}\n\
    model: [{conv: 4}, batch_norm, relu, {dropout: 0.2}, linear]";

#[test]
fn one_seed_gives_the_same_numbers_twice_and_another_seed_others() {
    let sandbox = Sandbox::new();
    let runs = [("a", "seed=7"), ("b", "seed=7"), ("c", "seed=8")];
    let [a, b, c] =
        runs.map(|(out, seed)| sandbox.run(out, NOISY, &[seed, "threads=2", "device=cpu"]));
    assert_eq!(a.numbers(), b.numbers());
    assert!(a.bytes("model.safetensors") == b.bytes("model.safetensors"));
    assert_ne!(a.curve("train/loss"), c.curve("train/loss"));
}

#[test]
fn the_saved_config_reruns_as_it_is_from_another_folder() {
    let (sandbox, elsewhere) = (Sandbox::new(), Sandbox::new());
    sandbox.write("rows", "1 1:0.5 2:1\n-1 1:1\n1 2:-2\n");
    let problem = "data: {name: libsvm, path: rows}\nproblem: logistic\nstop: {steps: 9}";
    for (name, spec) in [("network", NOISY), ("problem", problem)] {
        let first = sandbox.run(name, spec, &["seed=3", "device=cpu"]);
        let config = first.0.join("config.yaml");
        elsewhere.train(&["--config", config.to_str().unwrap(), "--out", name]).expect(0, &[]);
        let second = Run(elsewhere.path(name));
        assert_eq!(second.numbers(), first.numbers());
        assert_eq!(second.bytes("config.yaml"), first.bytes("config.yaml"));
    }
}

#[test]
fn the_summary_and_the_rows_agree() {
    let sandbox = Sandbox::new();
    let run = sandbox.run("run", "data: digits\nmodel: linear\nstop: {epochs: 3}", &["rule=adgd"]);
    let (summary, rows) = (run.summary(), run.rows());
    assert_eq!(summary["status"], "finished");
    // 3 × 1437 samples in batches of 128, and two gradients a step after the first.
    assert_eq!([&summary["steps"], &summary["grad_evals"], &summary["parameters"]], [34, 67, 650]);
    assert_eq!(summary["epochs"], 34.0 * 128.0 / 1437.0);
    assert_eq!(run.curve("step"), [10.0, 12.0, 20.0, 23.0, 30.0, 34.0]);
    assert_eq!(run.curve("test/accuracy").len(), 3);
    assert_eq!(summary["test_accuracy"], rows[5]["test/accuracy"]);
    assert!(summary["versions"]["libtorch"].as_str().unwrap().starts_with("2."));
}

#[test]
fn adaptive_sgd_pays_for_each_look() {
    let sandbox = Sandbox::new();
    let spec =
        "data: digits\nmodel: linear\nrule: adaptive_sgd\nstop: {steps: 40}\nlog: {every: 1}";
    let fresh = sandbox.run("fresh", spec, &["rule.estimate=fresh_batch"]);
    assert_eq!(fresh.result("grad_evals"), 1.0 + 39.0 * 3.0);
    assert_eq!(fresh.result("epochs"), 40.0 * 128.0 / 1437.0);

    let lazy = sandbox.run("lazy", spec, &["rule.refresh_every=4"]);
    assert_eq!(lazy.result("grad_evals"), 40.0 + 19.0 + 5.0);
    let step_sizes = lazy.curve("rule/step_size");
    for step in 21..=40 {
        assert_eq!(step_sizes[step - 1] == step_sizes[step - 2], step % 4 != 0, "step {step}");
    }
}

#[test]
fn adgd_on_mini_batches_is_adaptive_sgd() {
    let sandbox = Sandbox::new();
    let run = |rule| sandbox.run(rule, NOISY, &[&format!("rule={rule}"), "device=cpu"]).numbers();
    assert_eq!(run("adgd"), run("adaptive_sgd"));
}

#[test]
fn armijo_batches_follow_the_papers_formulas() {
    let sandbox = Sandbox::new();
    let spec = "data: digits\nmodel: linear\nstop: {steps: 30}\nlog: {every: 1}";
    let run = sandbox.run("convex", spec, &["rule=armijo_batch"]);
    let smoothness = [1.0].into_iter().chain(run.curve("rule/smoothness"));
    for (size, last) in run.curve("rule/batch_size").into_iter().zip(smoothness) {
        assert_eq!(size, (100.0 / last).ceil().min(1437.0));
    }
    assert_eq!(run.result("grad_evals"), 30.0);
    assert_eq!(run.result("loss_evals"), run.curve("rule/trials").iter().sum::<f64>());

    for (index, (rule, size)) in [
        ("armijo_batch_nonconvex, epsilon: 0.08", 125.0),
        ("armijo_batch_nonconvex, epsilon: 0.1, line_search: false", 120.0),
        ("armijo_batch, initial_smoothness: 5, line_search: false", 10.0),
    ]
    .into_iter()
    .enumerate()
    {
        let run = sandbox.run(&index.to_string(), spec, &[&format!("rule={{name: {rule}}}")]);
        assert_eq!(run.curve("rule/batch_size"), [size; 30], "{rule}");
        assert_eq!(run.result("loss_evals") == 0.0, rule.contains("false"), "{rule}");
    }
}

#[test]
fn a_capped_batch_is_said_once() {
    let spec = "data: digits\nmodel: linear\nrule: armijo_batch_nonconvex\nstop: {steps: 3}";
    let exit = Sandbox::new().try_run("run", spec, &[]).expect(0, &["batch of 200000"]);
    assert_eq!(exit.stderr.matches("capped at 1437").count(), 1);
}

#[test]
fn the_output_point_is_the_average_or_the_flattest_iterate() {
    // One feature, and a step so long that the iterates overshoot: x ← x − 40·g(x).
    let sandbox = Sandbox::new();
    sandbox.write("rows", "1 1:1\n1 1:1\n-1 1:1\n");
    let loss = |x: f64| (2.0 * (-x).exp().ln_1p() + x.exp().ln_1p()) / 3.0;
    let slope = |x: f64| 1.0 / (1.0 + (-x).exp()) - 2.0 / 3.0;
    let iterates =
        Vec::from_iter(std::iter::successors(Some(0.0), |&x| Some(x - 40.0 * slope(x))).take(9));
    let average = iterates[1..].iter().sum::<f64>() / 8.0;
    let flattest =
        iterates[..8].iter().min_by(|a, b| slope(**a).abs().total_cmp(&slope(**b).abs()));

    let spec = "data: {name: libsvm, path: rows}\nproblem: logistic\nstop: {steps: 8}\n\
        rule: {name: armijo_batch, line_search: false, initial_smoothness: 0.0125}";
    for (output, x) in
        [("last", iterates[8]), ("average", average), ("smallest_gradient", *flattest.unwrap())]
    {
        let run = sandbox.run(output, spec, &[&format!("rule.output={output}")]);
        assert!((run.result("train_loss") - loss(x)).abs() < 1e-10, "{output}");
    }
}

#[test]
fn weight_decay_is_an_l2_term_for_the_adaptive_rules() {
    let sandbox = Sandbox::new();
    for rule in ["adgd", "armijo_batch_accel"] {
        let spec = format!("{}\nproblem: logistic\nrule: {rule}\nstop: {{steps: 10}}", tiny_data());
        let loss = |key: &str| {
            sandbox
                .run(&format!("{rule}{key}"), &spec, &[&format!("{key}=0.1")])
                .result("train_loss")
        };
        assert!((loss("weight_decay") - loss("problem.l2")).abs() < 1e-8, "{rule}");
    }
}

#[test]
fn a_rows_loss_is_the_mean_over_at_least_a_whole_window_of_steps() {
    let sandbox = Sandbox::new();
    let spec = "data: digits\nmodel: linear\nstop: {steps: 20}";
    let each = sandbox.run("each", spec, &["log.every=1"]).curve("train/loss");
    // Step 12 ends the first epoch, and gets a row for its scores.
    let windows = [0..10, 0..12, 10..20];
    let means = windows.map(|steps| each[steps.clone()].iter().sum::<f64>() / steps.len() as f64);
    let logged = sandbox.run("tens", spec, &[]).curve("train/loss");
    assert_eq!(logged.len(), 3);
    assert!(
        logged.iter().zip(means).all(|(found, mean)| (found - mean).abs() < 1e-12),
        "{logged:?}"
    );
}

#[test]
fn an_averaged_output_is_exported_with_batch_norm_statistics_of_its_own() {
    let sandbox = Sandbox::new();
    // The pixels have mean 0, so the mean that BatchNorm sees at any point is that point's bias.
    let spec = "data: digits\nmodel: [{conv: {channels: 3, kernel: 1}}, batch_norm, linear]\n\
                weight_decay: 1\nstop: {steps: 12}";
    let rules = ["auto", "schedule_free", "dog", "{name: armijo_batch, output: average}", "adam"];
    for (index, rule) in rules.into_iter().enumerate() {
        let run = sandbox.run(&index.to_string(), spec, &[&format!("rule={rule}")]);
        let weights =
            autostep::tch::Tensor::read_safetensors(run.0.join("model.safetensors")).unwrap();
        let named = |name: &str| &weights.iter().find(|(key, _)| key == name).unwrap().1;
        let error = (named("1.running_mean") - named("0.bias")).abs().max().double_value(&[]);
        assert_eq!(error < 1e-4, rule != "adam", "{rule}: {error}");
    }
}

#[test]
fn a_budget_of_gradients_ends_a_run_and_sets_a_schedules_length() {
    let (sandbox, spec) =
        (Sandbox::new(), "data: digits\nmodel: linear\nbatch_size: 50\nlog: {every: 1}");
    let twice = sandbox.run("twice", spec, &["rule=adgd", "stop.grad_evals=21"]).summary();
    assert_eq!(
        (twice["steps"].as_u64(), twice["reason"].as_str()),
        (Some(11), Some("stop.grad_evals"))
    );
    let rule = "rule={name: sgd, lr: 0.1, schedule: linear}";
    let once = sandbox.run("once", spec, &[rule, "stop.grad_samples=500"]);
    let step_sizes = once.curve("rule/step_size");
    assert_eq!(step_sizes.len(), 10);
    assert!((step_sizes[9] - 0.01).abs() < 1e-12);
}

#[test]
fn a_linear_network_on_libsvm_rows_is_logistic_regression() {
    let sandbox = Sandbox::new();
    // Classes that overlap, so that there is one optimum.
    let bytes =
        Vec::from_iter(crate::sandbox::noise(0).take(600).map(|b| f64::from(b) / 128.0 - 1.0));
    let row =
        |row: &[f64]| format!("{} 1:{} 2:{}\n", u8::from(row[0] + row[2] > 0.3), row[0], row[1]);
    sandbox.write("rows", String::from_iter(bytes.chunks(3).map(row)));
    let spec = "data: {name: libsvm, path: rows}\ndtype: f64\nbatch_size: full\nstop: {steps: 200}";
    let network = sandbox.run("network", spec, &["model=linear", "data.test=0.1"]);
    let problem = sandbox.run(
        "problem",
        spec,
        &["problem={name: logistic, intercept: true}", "data.test=0.1"],
    );
    for (key, tolerance) in [("train_loss", 1e-12), ("test_loss", 1e-5), ("test_accuracy", 1e-12)] {
        assert!((network.result(key) - problem.result(key)).abs() < tolerance, "{key}");
    }
}

//! What `log` measures on request, and snapshots.

use serde_json::Value as Json;

use crate::sandbox::{Sandbox, tiny_data};

#[test]
fn every_reading_is_pytorchs_and_the_eigenvalue_is_a_dense_hessians() {
    let sandbox = Sandbox::new();
    sandbox.write_cifar10("cifar", 4);
    let spec = "data: {name: cifar10, root: cifar}\ndtype: f64\nbatch_size: full\n\
        model: [{avg_pool: 8}, {conv: {channels: 2, stride: 2, padding: 0, bias: no}}, batch_norm, tanh, flatten, linear]\n\
        rule: {name: sgd, lr: 0.7, momentum: 0.5}\nweight_decay: 0.1\ncheckpoint: {snapshot_every: 1}\n\
        log: {train_accuracy: yes, norms: yes, histograms: yes, sharpness: yes}";
    sandbox.run("start", spec, &["stop.steps=0"]);
    let rows = sandbox.run("run", spec, &["stop.steps=2"]).rows();
    let files =
        "start/model.safetensors run/model_epoch_1.safetensors run/model_epoch_2.safetensors";
    let arguments = Vec::from_iter(["cifar", "0.1", "0.7"].into_iter().chain(files.split(' ')));
    let expected = sandbox.python("instruments.py", &arguments);
    assert_eq!(rows.len(), 3);
    for (row, expected) in rows.iter().zip(expected.as_array().unwrap()) {
        for (tag, wanted) in expected["scalars"].as_object().unwrap() {
            let (found, wanted) = (row[tag].as_f64().expect(tag), wanted.as_f64().unwrap());
            let tolerance = if tag.starts_with("sharpness") { 1e-8 } else { 1e-12 };
            assert!((found - wanted).abs() <= tolerance * wanted, "{tag}: {found}, {wanted}");
        }
        for (tag, counts) in expected["counts"].as_object().unwrap() {
            assert_eq!(&row["histograms"][tag]["counts"], counts, "{tag}");
        }
    }
}

#[test]
fn gradient_descent_is_stable_just_where_the_product_is_under_2() {
    let sandbox = Sandbox::new();
    let spec = "problem: {name: quadratic, spectrum: [0.5, 4, 1]}\nlog: {sharpness: yes, every: 100}\n\
        stop: {steps: 200}";
    for (step_size, product) in [(0.49, 1.96), (0.51, 2.04)] {
        let run = sandbox.run(
            &step_size.to_string(),
            spec,
            &[&format!("rule={{name: gd, lr: {step_size}}}")],
        );
        let (products, losses) = (run.curve("sharpness/times_step_size"), run.curve("train/loss"));
        assert!((products[1] - product).abs() < 1e-12, "{products:?}");
        assert_eq!(losses[1] < losses[0], product < 2.0);
    }
}

#[test]
fn a_snapshot_is_the_model_of_a_run_that_ended_there_and_eval_predict_and_init_read_it() {
    let sandbox = Sandbox::new();
    // An average's BatchNorm statistics are measured afresh, also between two scores.
    let spec = "data: {name: digits, train_limit: 100}\nmodel: [{linear: 8}, batch_norm, relu, linear]\n\
        rule: schedule_free\nbatch_size: 10\nlog: {test_every: 9}";
    let short = sandbox.run("short", spec, &["stop.epochs=0.3"]);
    let long = sandbox.run("long", spec, &["stop.epochs=0.2", "checkpoint.snapshot_every=0.1"]);
    sandbox.train(&["--resume", "long", "--set", "stop.epochs=0.5"]).expect(0, &[]);
    assert!(long.bytes("model_epoch_0.3.safetensors") == short.bytes("model.safetensors"));

    let snapshot = "long/model_epoch_0.3.safetensors";
    assert_eq!(sandbox.eval(&[snapshot]), sandbox.eval(&["short"]));
    assert_ne!(sandbox.eval(&[snapshot]), sandbox.eval(&["long"]));
    let begun = sandbox.run("begun", spec, &["stop.steps=0", &format!("init={snapshot}")]);
    assert_eq!(begun.result("test_loss"), short.result("test_loss"));
    sandbox
        .train(&["eval", "long/model_epoch_3.safetensors"])
        .expect(2, &["long has no model_epoch_3", "model_epoch_0.1.safetensors, model_epoch_0.2"]);

    let problem =
        format!("{}\nproblem: logistic\nrule: gd\ncheckpoint: {{snapshot_every: 2}}", tiny_data());
    sandbox.run("two", &problem, &["stop.steps=2"]);
    sandbox.run("five", &problem, &["stop.steps=5"]);
    let rows = crate::sandbox::repository("tests/fixtures/tiny.libsvm");
    let predict = |run| sandbox.predict(run, rows.to_str().unwrap());
    assert_eq!(predict("five/model_epoch_2.safetensors"), predict("two"));
    assert_ne!(predict("five"), predict("two"));
}

#[test]
fn what_cannot_be_measured_or_would_overwrite_a_file_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.write("mine/model_epoch_7.safetensors", "mine");
    for (change, parts) in [
        ("log.train_accuracy=yes", ["log.train_accuracy", "no labelled samples"]),
        ("log.sharpness_samples=9", ["log.sharpness_samples", "`log.sharpness: true`"]),
        ("log.x_axis=epochs", ["log.x_axis", "Valid here: steps"]),
        ("checkpoint.snapshot_every=0", ["snapshot_every", "greater than 0"]),
        ("checkpoint.snapshot_every=1", ["model_epoch_7", "another --out"]),
    ] {
        sandbox.try_run("mine", "problem: quadratic", &[change]).expect(2, &parts);
    }
}

#[test]
fn readings_between_rows_do_not_end_a_run_sooner() {
    // On mini-batches the gap is checked only at rows, and it is met long before the first.
    let sandbox = Sandbox::new();
    let spec = "data: gaussian\nproblem: {name: logistic, l2: 1}\nrule: {name: gd, lr: 0.1}\n\
        batch_size: 5\nf_star: auto\nstop: {gap: 0.05}\nlog: {every: 100, train_accuracy: yes}";
    let rows = sandbox.run("run", spec, &[]).rows();
    assert!(rows.len() > 2 && rows.iter().all(|row| row["train/accuracy"].is_number()));
    assert_eq!(rows.last().map(|row| &row["step"]), Some(&Json::from(100)));
}

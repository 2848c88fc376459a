//! Very wide, very sparse or very long data. Each runs under a cap on memory that its dense form, or
//! all of its answers at once, would break.
#![cfg(target_os = "linux")]

use crate::sandbox::{Run, Sandbox, noise, signal, wait_for};

const CAP: &str = "-d 400000";

fn train_capped(sandbox: &Sandbox, spec: &str) -> Run {
    sandbox.write("spec.yaml", spec);
    sandbox
        .train_limited(CAP, &["--config", "spec.yaml", "--out", "run", "--device", "cpu"])
        .expect(0, &[]);
    Run(sandbox.path("run"))
}

#[test]
fn a_stray_cell_costs_nothing() {
    let sandbox = Sandbox::with_copy_of("tests/fixtures/cases/stray_cell_far_away");
    let run = train_capped(
        &sandbox,
        "data: {name: table, path: data.xlsx, target: y}\nproblem: least_squares",
    );
    assert!(run.result("test_rmse") < 0.25);
}

#[test]
fn a_sparse_arff_or_an_ensemble_past_its_limit_is_refused_at_once() {
    let sandbox = Sandbox::new();
    let attributes = String::from_iter((0..10_000).map(|at| format!("@attribute a{at} real\n")));
    sandbox.write(
        "rows.arff",
        format!("@relation r\n{attributes}@data\n{}", "{1 1}\n".repeat(10_001)),
    );
    for (spec, cause) in [
        ("data: {name: table, path: rows.arff, target: a0}", "line 20003"),
        (
            "data: digits\nmodel: [{linear: 100000}, relu, linear]\nensemble: 1000",
            "Lower `ensemble`",
        ),
    ] {
        sandbox.write("spec.yaml", spec);
        sandbox
            .train_limited(CAP, &["--config", "spec.yaml", "--device", "cpu"])
            .expect(2, &[cause, "limit"]);
    }
}

#[test]
fn many_categories_are_looked_up() {
    let sandbox = Sandbox::new();
    let row = |row: usize| format!("shop {},{}\n", row % 30_000, ["a", "b"][row % 2]);
    sandbox.write("rows.csv", format!("shop,kind\n{}", String::from_iter((0..90_000).map(row))));
    let spec = "data: {name: table, path: rows.csv, target: kind, categorical: shop}\n\
        model: [{linear: {bias: false}}]\nbatch_size: 4096\nmicro_batch: 1024\nrule: {name: sgd, lr: 100}\nstop: {epochs: 1}";
    // Nearly all of the test rows' shops are in training too.
    assert!(train_capped(&sandbox, spec).result("test_accuracy") > 0.95);
}

#[test]
fn many_classes_count_in_the_budget_and_are_predicted_as_a_stream() {
    let sandbox = Sandbox::new();
    let row = |(row, x): (usize, u8)| format!("{x},c{},c{}\n", row % 1000, row % 2);
    let rows = String::from_iter(noise(0).take(24_000).enumerate().map(row));
    sandbox.write("rows.csv", format!("x,many,few\n{rows}"));
    let spec = |target: &str, other: &str| {
        format!(
            "data: {{name: table, path: rows.csv, target: {target}, ignore: {other}}}\nstop: {{steps: 1}}"
        )
    };
    let (few, many) = (
        sandbox.run("few", &spec("few", "many"), &[]),
        train_capped(&sandbox, &spec("many", "few")),
    );
    let members = |run: Run| {
        let spec: serde_json::Value = serde_yaml::from_slice(&run.bytes("config.yaml")).unwrap();
        spec["ensemble"].as_u64().unwrap()
    };
    assert!((2..members(few)).contains(&members(many)));
    let predict =
        ["predict", "run", "--input", "rows.csv", "--out", "p.parquet", "--device", "cpu"];
    sandbox.train_limited(CAP, &predict).expect(0, &["24000 predictions"]);
}

#[test]
fn a_signal_ends_a_scoring_that_would_take_many_minutes() {
    let sandbox = Sandbox::new();
    sandbox.write("book.txt", "Of Man's first disobedience, and the fruit\n".repeat(500_000));
    let spec = "data: {name: text, path: book.txt, validation: 0.7}\nmodel: {family: transformer, width: 256}\nkeep: best";
    sandbox.write("spec.yaml", spec);
    let child = sandbox.spawn(&["--config", "spec.yaml", "--out", "run", "--device", "cpu"]);
    assert!(wait_for(|| sandbox.path("run/preprocessing.json").exists()));
    signal(child, "TERM").expect(143, &[]);
    let run = Run(sandbox.path("run"));
    assert!(run.rows().is_empty() && run.summary()["status"] == "interrupted");
}

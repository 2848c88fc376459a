//! Divergence, and the machine letting a run down.

use std::process::Stdio;

use crate::sandbox::{Exit, Run, Sandbox, TRAIN};

const START: &[&str] = &["--config", "spec.yaml", "--out", "run", "--quiet"];

#[track_caller]
fn assert_one_message(exit: Exit, part: &str) {
    let stderr = exit.expect(1, &[part]).stderr;
    assert!(stderr.starts_with("error: ") && stderr.lines().count() == 1, "{stderr}");
}

#[test]
fn a_loss_that_is_not_finite_ends_the_run_as_diverged() {
    let sandbox = Sandbox::new();
    for (name, spec) in [
        ("network", "data: digits\nmodel: mlp\nrule: {name: sgd, lr: 1e6}"),
        ("problem", "problem: power\nrule: {name: gd, lr: 9}"),
        ("unlogged", "problem: power\nrule: {name: gd, lr: 9}\nlog: {every: 1e6}"),
        ("penalised", "data: low_rank\nproblem: matrix_completion\nrule: {name: gd, lr: 1e200}"),
    ] {
        let exit = sandbox.try_run(name, spec, &["checkpoint.every_seconds=0"]);
        let run = Run(sandbox.path(name));
        let (summary, step) = (run.summary(), run.result("steps"));
        exit.expect(
            3,
            &[&format!("not finite at step {step}"), "rule.step_size", "checkpoint of step"],
        );
        assert_eq!(summary["status"], "diverged");
        assert!(summary["train_loss"].is_null() && step < 20.0, "{summary}");
        assert!(!run.0.join("model.safetensors").exists());
        assert!(run.curve("step").iter().all(|&logged| logged < step));
        // The kept checkpoint is from before the divergence, which a resume meets again.
        sandbox
            .train(&["--resume", name])
            .expect(3, &[&format!("resuming at step {}", step - 1.0)]);
    }
}

#[test]
fn a_divergence_in_the_very_last_step_is_not_called_finished() {
    let spec = "data: digits\nmodel: mlp\nrule: {name: sgd, lr: 1e38}\nstop: {steps: 1}";
    Sandbox::new().try_run("run", spec, &[]).expect(3, &["at step 1"]);
}

#[test]
fn a_disk_that_fills_up_is_one_message_and_the_run_resumes() {
    let sandbox = Sandbox::new();
    let spec = "problem: power\nrule: {name: gd, lr: 0.1}\nstop: {steps: 3000}";
    let unbroken = sandbox.run("unbroken", spec, &[]);
    assert_one_message(sandbox.train_limited("-f 100", START), "--resume run");
    sandbox.train(&["--resume", "run"]).expect(0, &[]);
    assert_eq!(Run(sandbox.path("run")).numbers(), unbroken.numbers());
}

#[test]
#[cfg(target_os = "linux")]
fn a_checkpoint_that_cannot_be_written_leaves_the_last_one_whole() {
    let sandbox = Sandbox::new();
    let run = sandbox.run("run", "problem: quadratic\nstop: {steps: 3}", &[]);
    let before = run.bytes("checkpoint.safetensors");
    std::os::unix::fs::symlink("/dev/full", run.0.join(".checkpoint.safetensors.partial")).unwrap();
    let resume = ["--resume", "run", "--set", "stop.steps=6", "--quiet"];
    assert_one_message(sandbox.train(&resume), "No space left on device");
    assert!(run.bytes("checkpoint.safetensors") == before);
    sandbox.train(&resume).expect(0, &[]);
    assert_eq!(run.curve("step"), [1.0, 2.0, 3.0, 4.0, 5.0, 6.0]);
}

#[test]
fn a_folder_that_cannot_be_made_is_one_message() {
    let sandbox = Sandbox::new();
    sandbox.write("spec.yaml", "problem: quadratic");
    let exit = sandbox.train(&["--config", "spec.yaml", "--out", "spec.yaml/run", "--quiet"]);
    assert_one_message(exit, "cannot write spec.yaml/run");
}

#[test]
#[cfg(target_os = "linux")]
fn a_failed_allocation_is_one_message() {
    for spec in [
        // Rust's allocator fails on the first, and libtorch's on the second, in mid-step.
        "data: digits\nmodel: [{linear: 3e4}, {linear: 3e4}, linear]",
        "data: digits\nmodel: [{conv: {channels: 1e4, padding: 30}}, global_avg_pool, linear]",
    ] {
        let sandbox = Sandbox::new();
        sandbox.write("spec.yaml", format!("{spec}\ndevice: cpu"));
        assert_one_message(sandbox.train_limited("-d 1000000", START), "out of memory");
    }
}

#[test]
fn a_closed_pipe_costs_no_result() {
    let sandbox = Sandbox::new();
    sandbox.write("spec.yaml", "problem: quadratic\nstop: {steps: 5}");
    let closed = || Stdio::from(std::io::pipe().unwrap().1);
    let output = sandbox.command(TRAIN).args(START).stdout(closed()).output();
    assert_one_message(output.unwrap().into(), "Broken pipe");
    assert_eq!(Run(sandbox.path("run")).summary()["status"], "finished");

    let output = sandbox.command(TRAIN).args(["--config", "spec.yaml"]).stderr(closed()).output();
    assert!(Exit::from(output.unwrap()).expect(0, &[]).stdout.starts_with("finished"));
}

#[test]
fn auto_skips_gradients_that_are_not_finite_until_that_goes_on() {
    let sandbox = Sandbox::new();
    // The squares of one row's gradient overflow.
    let rows = (0..40)
        .map(|row| format!("{} 1:{}\n", row % 2, if row == 7 { 1e30 } else { f64::from(row % 2) }));
    sandbox.write("rows.libsvm", String::from_iter(rows));
    let spec = "data: {name: libsvm, path: rows.libsvm}\nmodel: linear\nbatch_size: 4\nstop: {epochs: 5}\nseed: 1";
    let said =
        sandbox.try_run("some", spec, &[]).expect(0, &["warning: at step", "skipped"]).stderr;
    assert_eq!(said.matches("its step is skipped").count(), 1, "{said}");
    let skipped = Run(sandbox.path("some")).curve("rule/skipped_steps");
    assert!((1.0..=5.0).contains(skipped.last().unwrap()), "{skipped:?}");

    sandbox.write("rows.libsvm", "0 1:1e30\n1 1:1e30\n".repeat(20));
    sandbox.try_run("all", spec, &[]).expect(3, &["not finite at step 20"]);
}

//! The event file, as TensorBoard's own reader sees it.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use serde_json::{Value as Json, json};

use crate::sandbox::{Run, Sandbox, wait_for};

/// Asserts that TensorBoard shows exactly what `metrics.jsonl` holds, and returns the tags.
pub fn assert_shows_the_metrics(sandbox: &Sandbox, run: &Run) -> Vec<String> {
    assert_shows_them_against(sandbox, run, "step")
}

fn assert_shows_them_against(sandbox: &Sandbox, run: &Run, x: &str) -> Vec<String> {
    let mut expected = std::collections::BTreeMap::<String, Vec<Json>>::new();
    for row in run.rows() {
        for (tag, value) in row.as_object().unwrap().iter().filter(|(key, _)| key.contains('/')) {
            let point = json!([row[x], f64::from(value.as_f64().unwrap() as f32)]);
            expected.entry(tag.clone()).or_default().push(point);
        }
        for (tag, histogram) in row["histograms"].as_object().into_iter().flatten() {
            expected.entry(tag.clone()).or_default().push(json!([row[x], histogram]));
        }
    }
    assert_eq!(sandbox.python("read_events.py", &[run.0.to_str().unwrap()]), json!(expected));
    expected.into_keys().collect()
}

#[test]
fn tensorboard_reads_every_tag() {
    let sandbox = Sandbox::new();
    let spec = "data: {name: digits, validation: 0.2}\nmodel: linear\nrule: armijo_batch";
    let run = sandbox.run("run", spec, &["stop.epochs=2"]);
    let tags = "rule/batch_size rule/smoothness rule/step_size rule/trials test/accuracy test/loss \
                train/grad_norm train/loss validation/accuracy validation/loss";
    assert_eq!(assert_shows_the_metrics(&sandbox, &run).join(" "), tags);
}

#[test]
fn a_resume_keeps_the_histograms_and_may_change_the_x_axis() {
    let sandbox = Sandbox::new();
    let spec = "data: digits\nmodel: linear\nrule: adgd\nlog: {histograms: yes, x_axis: gradients}";
    let run = sandbox.run("run", spec, &["stop.epochs=2"]);
    let tags = assert_shows_them_against(&sandbox, &run, "grad_evals");
    assert_eq!(tags.iter().filter(|tag| tag.ends_with(".bias")).count(), 2, "{tags:?}");
    sandbox
        .train(&["--resume", "run", "--set=stop.epochs=3", "--set=log.x_axis=samples"])
        .expect(0, &[]);
    assert_shows_them_against(&sandbox, &run, "grad_samples");
    assert_eq!(run.rows().iter().filter(|row| row["histograms"].is_object()).count(), 4);
}

#[test]
fn curves_appear_while_the_run_goes() {
    let sandbox = Sandbox::new();
    // So few rows that they never fill a buffer, and no checkpoint to flush them.
    let log = "log: {every: 2000, test_every: 1e9}\ncheckpoint: {every_seconds: 1e9}";
    sandbox
        .write("spec.yaml", format!("data: digits\nmodel: linear\nstop: {{seconds: 120}}\n{log}"));
    let mut child = sandbox.spawn(&["--config", "spec.yaml", "--out", "run", "--quiet"]);
    let has_curve = wait_for(|| {
        sandbox.path("run/config.yaml").exists()
            && sandbox.python("read_events.py", &["run"])["train/loss"].is_array()
    });
    let was_running = child.try_wait().unwrap().is_none();
    child.kill().and_then(|()| child.wait()).unwrap();
    assert!(has_curve && was_running);
}

#[test]
fn the_hparams_tab_has_each_runs_settings_and_results_and_the_text_tab_its_spec() {
    let sandbox = Sandbox::new();
    let spec = "data: digits\nmodel: linear\nrule: adgd\nstop: {steps: 15}";
    crate::sweep::sweep(&sandbox, spec, "--out out --grid rule.gamma=1,0.5").expect(0, &[]);
    let served = sandbox.python("read_settings.py", &["out"]);
    for (name, gamma) in [("rule.gamma=1,seed=0", 1.0), ("rule.gamma=0.5,seed=0", 0.5)] {
        let (run, shown) = (Run(sandbox.path("out").join(name)), &served[name]);
        assert_eq!(shown["settings"]["rule.gamma"], gamma);
        assert_eq!(shown["settings"]["model"], "linear");
        let accuracy = shown["metrics"]["test/accuracy"].as_f64().unwrap();
        assert!((accuracy - run.result("test_accuracy")).abs() < 1e-6);
        assert!(
            shown["text"]
                .as_str()
                .unwrap()
                .contains(&format!("rule:\n  name: adgd\n  gamma: {gamma:?}\n"))
        );
    }
}

/// Follows a run through two resumes in a TensorBoard that stays open.
fn assert_follows_resumes(load_fast: &str) {
    let sandbox = Sandbox::new();
    let run =
        sandbox.run("logs/run", "data: digits\nmodel: linear\nlog: {every: 1}", &["stop.steps=5"]);
    let checkpoint = run.bytes("checkpoint.safetensors");
    // As from a machine whose clock is ahead.
    let files = run.0.read_dir().unwrap().map(|file| file.unwrap().path());
    for events in files.filter(|path| path.extension().unwrap() == "autostep").collect::<Vec<_>>() {
        std::fs::rename(events, run.0.join("events.out.tfevents.4000000000.000000000.autostep"))
            .unwrap();
    }
    let mut command = sandbox.python_command("watch_live.py", &[load_fast]);
    let mut board = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut curves = BufReader::new(board.stdout.take().unwrap()).lines();
    let mut assert_shows = |steps: u64| {
        writeln!(board.stdin.as_ref().unwrap(), "{steps}").unwrap();
        let losses = run.curve("train/loss").into_iter().map(|loss| f64::from(loss as f32));
        let shown: Vec<(u64, f64)> =
            serde_json::from_str(&curves.next().unwrap().unwrap()).unwrap();
        assert_eq!(shown, Vec::from_iter((1..=steps).zip(losses)));
    };
    assert_shows(5);
    sandbox.train(&["--resume", "logs/run", "--set", "stop.steps=30"]).expect(0, &[]);
    assert_shows(30);
    // As after a hard kill: steps that TensorBoard has shown are taken back.
    sandbox.write("logs/run/checkpoint.safetensors", checkpoint);
    sandbox.train(&["--resume", "logs/run", "--set", "stop.steps=12"]).expect(0, &[]);
    assert_shows(12);
    assert!(board.wait().unwrap().success());
    assert_shows_the_metrics(&sandbox, &run);
}

#[test]
fn an_open_tensorboard_follows_a_resume_with_its_python_loader() {
    assert_follows_resumes("false");
}

#[test]
#[cfg_attr(
    not(all(target_os = "linux", target_arch = "x86_64")),
    ignore = "pip may have no fast loader here"
)]
fn an_open_tensorboard_follows_a_resume_with_its_fast_loader() {
    assert_follows_resumes("true");
}

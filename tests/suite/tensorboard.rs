//! The event file, as TensorBoard's own reader sees it.

use serde_json::{Value as Json, json};

use crate::sandbox::{Run, Sandbox, wait_for};

/// Asserts that TensorBoard shows exactly what `metrics.jsonl` holds, and returns the tags.
pub fn assert_shows_the_metrics(sandbox: &Sandbox, run: &Run) -> Vec<String> {
    let mut expected = std::collections::BTreeMap::<String, Vec<Json>>::new();
    for row in run.rows() {
        for (tag, value) in row.as_object().unwrap().iter().filter(|(key, _)| key.contains('/')) {
            let point = json!([row["step"], f64::from(value.as_f64().unwrap() as f32)]);
            expected.entry(tag.clone()).or_default().push(point);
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

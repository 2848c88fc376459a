//! Signals, kills, contention, and run folders that an earlier version wrote.

use std::fs;
use std::process::Child;
use std::time::Duration;

use crate::sandbox::{Run, Sandbox, noise, repository, signal, wait_for};
use crate::tensorboard::assert_shows_the_metrics;

const SPEC: &str = "data: {name: digits, augment: true}\nbatch_size: 50\ndevice: cpu\n\
    model: [{conv: 4}, batch_norm, relu, {dropout: 0.1}, linear]\nlog: {every: 1}";
const ENDLESS: &[&str] =
    &["--config", "spec.yaml", "--set", "stop.steps=1e9", "--out", "run", "--quiet"];

fn logged_rows(sandbox: &Sandbox) -> usize {
    fs::read(sandbox.path("run/metrics.jsonl")).unwrap_or_default().split(|&b| b == b'\n').count()
        - 1
}

/// Starts `train`, and returns once the run has more than `rows` rows.
fn spawn_past(sandbox: &Sandbox, arguments: &[&str], rows: usize) -> Child {
    let mut child = sandbox.spawn(arguments);
    if !wait_for(|| logged_rows(sandbox) > rows || child.try_wait().unwrap().is_some()) {
        child.kill().unwrap();
    }
    child
}

/// Finishes the run a little past where it has come, and compares it with an unbroken one.
fn assert_ends_as_if_unbroken(sandbox: &Sandbox) {
    let limit = format!("stop.steps={}", logged_rows(sandbox) + 20);
    sandbox.train(&["--resume", "run", "--set", &limit]).expect(0, &["resuming at step"]);
    let (resumed, unbroken) = (Run(sandbox.path("run")), sandbox.run("unbroken", SPEC, &[&limit]));
    assert!(resumed.bytes("model.safetensors") == unbroken.bytes("model.safetensors"));
    assert_eq!(resumed.numbers(), unbroken.numbers());
    assert_eq!(resumed.summary()["train_loss"], unbroken.summary()["train_loss"]);
    assert_shows_the_metrics(sandbox, &resumed);
}

#[test]
fn a_signal_finishes_the_step_and_leaves_a_run_to_resume() {
    let sandbox = Sandbox::new();
    sandbox.write("spec.yaml", SPEC);
    for (arguments, name, status) in [(ENDLESS, "INT", 130), (&["--resume", "run"], "TERM", 143)] {
        let child = spawn_past(&sandbox, arguments, logged_rows(&sandbox));
        assert!(signal(child, name).expect(status, &[]).stdout.contains("--resume run"));
        let run = Run(sandbox.path("run"));
        assert_eq!(run.summary()["status"], "interrupted");
        assert_eq!(run.result("steps"), run.rows().len() as f64);
    }
    assert_ends_as_if_unbroken(&sandbox);
}

#[test]
fn scoring_that_a_signal_cuts_short_is_done_by_the_resume() {
    let sandbox = Sandbox::new();
    // Nearly all of its time goes to scoring.
    let spec = SPEC.replace("every: 1}", "test_every: 0.001, train_accuracy: true, norms: true}")
        + "\nmicro_batch: 5\nkeep: best\ncheckpoint: {snapshot_every: 0.1}";
    let spec = spec.replace("augment: true", "validation: 0.3, train_limit: 400");
    sandbox.write("spec.yaml", &spec);
    let is_postponed = (0..20).any(|attempt| {
        let child = sandbox.spawn(if attempt == 0 { ENDLESS } else { &["--resume", "run"] });
        let rows = logged_rows(&sandbox);
        assert!(wait_for(|| logged_rows(&sandbox) > rows));
        // The pause makes whatever is under way last long.
        let pause =
            format!("sleep 0.01; kill -s STOP {0}; kill -s TERM {0}; sleep 0.3", child.id());
        assert!(sandbox.command("sh").args(["-c", &pause]).status().unwrap().success());
        signal(child, "CONT").expect(143, &[]);
        let checkpoint = Run(sandbox.path("run")).bytes("checkpoint.safetensors");
        checkpoint.windows(13).any(|name| name == b"run.postponed")
    });
    assert!(is_postponed);
    let limit = format!("stop.steps={}", logged_rows(&sandbox) + 3);
    sandbox.train(&["--resume", "run", "--set", &limit]).expect(0, &[]);
    let (resumed, unbroken) = (Run(sandbox.path("run")), sandbox.run("unbroken", &spec, &[&limit]));
    assert_eq!(resumed.numbers(), unbroken.numbers());
    for file in ["model.safetensors", "model_epoch_0.1.safetensors"] {
        assert!(resumed.bytes(file) == unbroken.bytes(file), "{file}");
    }
}

#[test]
fn kills_at_seeded_moments_lose_nothing() {
    let sandbox = Sandbox::new();
    sandbox.write("spec.yaml", format!("{SPEC}\ncheckpoint: {{every_seconds: 0}}"));
    let mut moments = noise(0);
    for kill in 0..10 {
        // Checkpoints at every step put kills inside them, and rare ones leave rows to take back.
        let every = format!("checkpoint.every_seconds={}", [0.0, 0.02, 1e3][kill % 3]);
        let resume = ["--resume", "run", "--quiet", "--set", &every];
        let child =
            spawn_past(&sandbox, if kill == 0 { ENDLESS } else { &resume }, logged_rows(&sandbox));
        std::thread::sleep(Duration::from_micros(200 * u64::from(moments.next().unwrap())));
        assert_eq!(signal(child, "KILL").status, None);
    }
    assert_ends_as_if_unbroken(&sandbox);
}

#[test]
fn a_folder_is_never_shared_or_overwritten() {
    let sandbox = Sandbox::new();
    sandbox.write("spec.yaml", SPEC);
    sandbox.write("run/job.log", "a job script's own file");
    let child = spawn_past(&sandbox, ENDLESS, 0);
    let second = sandbox.train(&["--resume", "run"]);
    signal(child, "TERM").expect(143, &[]);
    second.expect(2, &["in use by another process"]);

    let before = Run(sandbox.path("run")).bytes("checkpoint.safetensors");
    sandbox.train(ENDLESS).expect(2, &["never overwritten", "--resume run"]);
    assert!(Run(sandbox.path("run")).bytes("checkpoint.safetensors") == before);
    sandbox.train(&["--resume", "."]).expect(2, &["not a run folder"]);
}

#[test]
fn runs_started_together_get_a_folder_each_or_only_one_gets_it() {
    let sandbox = Sandbox::new();
    sandbox.write("spec.yaml", "problem: quadratic\nstop: {steps: 5}");
    let statuses = |arguments: &[&str]| {
        let children = [(); 5].map(|()| sandbox.spawn(arguments));
        let mut statuses =
            children.map(|child| child.wait_with_output().unwrap().status.code().unwrap());
        statuses.sort();
        statuses
    };
    assert_eq!(statuses(&["--config", "spec.yaml"]), [0; 5]);
    assert_eq!(sandbox.path("runs/spec").read_dir().unwrap().count(), 5);
    assert_eq!(statuses(&["--config", "spec.yaml", "--out", "one"]), [0, 2, 2, 2, 2]);
}

/// Copies a stored run folder into the sandbox, under its own name.
fn copy_stored(sandbox: &Sandbox, folder: &std::path::Path) {
    for file in folder.read_dir().unwrap().map(Result::unwrap) {
        let name =
            format!("{}/{}", folder.file_name().unwrap().display(), file.file_name().display());
        sandbox.write(&name, fs::read(file.path()).unwrap());
    }
}

#[test]
fn an_option_that_a_stored_run_did_not_have_cannot_be_set_on_resuming() {
    let sandbox = Sandbox::new();
    copy_stored(&sandbox, &repository("tests/fixtures/format-1/adgd"));
    sandbox
        .train(&["--resume", "adgd", "--set", "rule.initial_theta=1"])
        .expect(2, &["`rule.initial_theta` has changed from null to 1"]);
}

#[test]
fn only_an_upgrade_can_set_its_keys() {
    let sandbox = Sandbox::new();
    copy_stored(&sandbox, &repository("tests/fixtures/format-1/network_auto"));
    for change in ["rule._methods=[layerwise]", "_unrecorded=[/seed]"] {
        let arguments = ["--config", "network_auto/config.yaml", "--dry-run", "--set", change];
        let stderr = sandbox.train(&arguments).expect(2, &["unknown key"]).stderr;
        assert!(!stderr.contains(", _"), "{stderr}");
    }
}

#[test]
fn stored_run_folders_of_format_1_resume_to_where_a_fresh_run_goes() {
    let sandbox = Sandbox::new();
    let folders = ["tests/fixtures/format-1", "tests/fixtures/format-1-added"].map(repository);
    let stored = Vec::from_iter(folders.iter().flat_map(|folder| folder.read_dir().unwrap()));
    assert!(stored.len() >= 25);
    for folder in stored.into_iter().map(Result::unwrap) {
        let name = folder.file_name().into_string().unwrap();
        copy_stored(&sandbox, &folder.path());
        let (old, resumed) = (Run(folder.path()), Run(sandbox.path(&name)));
        sandbox.train(&["--resume", &name, "--set", "stop.steps=8"]).expect(0, &["at step 4"]);
        assert!(resumed.bytes("metrics.jsonl").starts_with(&old.bytes("metrics.jsonl")), "{name}");

        // What an upgrade spells out stays out of the run's files.
        let keys = ["method:", "reader_version:", "_unrecorded"];
        let [then, now] = [&old, &resumed].map(|run| {
            let config = String::from_utf8(run.bytes("config.yaml")).unwrap();
            keys.map(|key| config.contains(key))
        });
        assert_eq!(then, now, "{name}");

        let config = String::from_utf8(old.bytes("config.yaml")).unwrap();
        // The first release recorded no method, and a new run gets today's.
        let config = match &name[..] {
            "network_auto" => config.replace("name: auto", "name: relative_step"),
            _ => config,
        };
        let fresh = sandbox.run(&format!("fresh/{name}"), &config, &["stop.steps=8"]);
        for key in ["steps", "grad_evals", "loss_evals", "hvp_evals", "train_loss"] {
            // Another processor may have rounded the stored steps differently.
            assert!((resumed.result(key) - fresh.result(key)).abs() < 1e-7, "{name}: {key}");
        }
    }
}

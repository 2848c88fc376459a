//! Runs under `mpirun`, against the same runs in one process.

#[path = "suite/sandbox.rs"]
#[expect(dead_code, reason = "the main suite uses the rest")]
mod sandbox;

use std::fs;
use std::process::{Child, Command, Stdio};

use safetensors::SafeTensors;
use sandbox::{Exit, Run, Sandbox, TRAIN, noise, wait_for};

/// Shared memory for the data, loopback for the launcher, and no other host.
const LOCAL_ONLY: [(&str, &str); 8] = [
    ("OMPI_MCA_pml", "ob1"),
    ("OMPI_MCA_btl", "self,vader"),
    ("OMPI_MCA_btl_vader_single_copy_mechanism", "none"),
    ("OMPI_MCA_oob_tcp_if_include", "lo"),
    ("OMPI_MCA_plm", "isolated"),
    ("OMPI_MCA_mpi_yield_when_idle", "1"),
    ("OMPI_ALLOW_RUN_AS_ROOT", "1"),
    ("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1"),
];
const PROBLEM: &str = "data: {name: libsvm, path: rows, test: 0.2}\n\
    problem: {name: logistic, l2: 0.01, intercept: yes}";
const NETWORK: &str = "data: {name: digits, train_limit: 200, test_limit: 2}\ndtype: f64\n\
    model: [{conv: 2}, tanh, linear]";
const NOISY: &str = "data: {name: digits, augment: yes}\ndtype: f64\nbatch_size: 20\nlog: {every: 1}\n\
    model: [{linear: 9}, tanh, {dropout: 0.1}, linear]";

fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    let bytes = Vec::from_iter(noise(0).take(600).map(|byte| f64::from(byte) / 128.0 - 1.0));
    let row = |row: &[f64]| {
        format!("{} 1:{} {}:1\n", u8::from(row[0] > row[1]), row[0], 2 + (row[2].abs() * 4.0) as u8)
    };
    sandbox.write("rows", String::from_iter(bytes.chunks(3).map(row)));
    sandbox
}

/// Starts `train` as several ranks. Each notes its process id, and first runs `before`.
fn launch(sandbox: &Sandbox, ranks: usize, before: &str, arguments: &[&str]) -> Child {
    let script =
        format!("RANK=$OMPI_COMM_WORLD_RANK; echo $$ > pid$RANK; {before}\nexec \"$0\" \"$@\"");
    let mut command = sandbox.command("mpirun");
    command.envs(LOCAL_ONLY).env("TMPDIR", sandbox.path("."));
    // The timeout only ends a hung test.
    command.args([
        "--oversubscribe",
        "--bind-to",
        "none",
        "--timeout",
        "240",
        "-np",
        &ranks.to_string(),
    ]);
    command.args(["sh", "-c", &script, TRAIN]).args(arguments);
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

fn finish(launcher: Child) -> Exit {
    launcher.wait_with_output().unwrap().into()
}

fn run_on(sandbox: &Sandbox, ranks: usize, out: &str, changes: &[&str]) -> Run {
    let mut arguments = vec!["--config", "spec.yaml", "--out", out];
    arguments.extend(changes.iter().flat_map(|change| ["--set", change]));
    let exit =
        finish(launch(sandbox, ranks, "", &arguments)).expect(0, &[&format!("{ranks} ranks")]);
    assert_eq!(exit.stdout.matches("run folder").count(), 1);
    Run(sandbox.path(out))
}

/// Every logged number, count and weight.
fn assert_alike(ours: &Run, alone: &Run) {
    let is_near = |a: f64, b: f64| (a - b).abs() <= 1e-9 * b.abs().max(1.0);
    let (rows, expected) = (ours.numbers(), alone.numbers());
    assert_eq!(rows.len(), expected.len());
    for (row, expected) in rows.iter().zip(&expected) {
        for (key, value) in
            expected.as_object().unwrap().iter().filter(|(_, value)| !value.is_null())
        {
            let (found, value) = (row[key].as_f64().unwrap(), value.as_f64().unwrap());
            assert!(
                is_near(found, value),
                "{}: {key} is {found}, and alone {value}: {row}",
                ours.0.display()
            );
        }
    }
    let [ours, alone] = [ours, alone].map(|run| run.bytes("model.safetensors"));
    let ours = SafeTensors::deserialize(&ours).unwrap();
    for (name, expected) in SafeTensors::deserialize(&alone).unwrap().tensors() {
        let pairs = ours
            .tensor(&name)
            .unwrap()
            .data()
            .as_chunks()
            .0
            .iter()
            .zip(expected.data().as_chunks().0);
        assert!(
            pairs.into_iter().all(|(a, b)| is_near(f64::from_le_bytes(*a), f64::from_le_bytes(*b))),
            "{name}"
        );
    }
}

/// Runs each case for 20 steps, alone and on 2 and 3 ranks, and gives the runs that were alone.
fn compare(spec: &str, cases: &[&[&str]]) -> (Sandbox, Vec<Run>) {
    let (sandbox, mut runs) = (sandbox(), Vec::new());
    for (index, case) in cases.iter().enumerate() {
        let changes = [&["stop.steps=20", "log.every=1"], *case].concat();
        let alone = sandbox.run(&format!("{index}/alone"), spec, &changes);
        assert_eq!(alone.result("steps"), 20.0, "{case:?}");
        for ranks in [2, 3] {
            assert_alike(&run_on(&sandbox, ranks, &format!("{index}/{ranks}"), &changes), &alone);
        }
        runs.push(alone);
    }
    (sandbox, runs)
}

#[test]
fn ranks_match_one_process_on_a_problem() {
    compare(
        PROBLEM,
        &[
            // As in the reference traces. The default first step magnifies any rounding by 1e8.
            &["rule={name: adgd, initial_step: 1e-3}", "f_star=auto"],
            &["rule=armijo_batch_accel"],
            &["rule=nesterov"],
            &[
                "rule={name: nesterov, line_search: yes, lr: 50}",
                "problem.l1=0.01",
                "data.standardize=yes",
            ],
        ],
    );
}

#[test]
fn ranks_match_one_process_on_a_published_model_and_share_a_cache_of_images() {
    let sandbox = Sandbox::with_copy_of("tests/fixtures/published");
    sandbox.write_photos("photos", 30, 20);
    let spec = "data: {name: image_folder, path: photos, cache: yes}\nmodel: {pretrained: vit}\n\
        dtype: f64\nbatch_size: 9\nrule: {name: sgd, lr: 0.1}\nstop: {steps: 4}";
    sandbox.write("spec.yaml", spec);
    let frozen = ["freeze=[vit.embeddings, '*layer.0']", "linear_start=true"];
    for (name, changes) in [("crops", &["data.augment=true"][..]), ("frozen", &frozen)] {
        let together = run_on(&sandbox, 2, &format!("{name}/2"), changes);
        assert_alike(&together, &sandbox.run(&format!("{name}/alone"), spec, changes));
    }
}

#[test]
fn ranks_match_one_process_in_inner_solves() {
    compare(
        PROBLEM,
        &[
            &["rule={name: tensor, eta: 0.1}", "weight_decay=0.01"],
            &["rule={name: tensor, eta: 0.01, accelerated: yes}"],
            &["rule={name: proximal_point, order: 3, eta: 0.1, tolerance: 1e-6}"],
            &["rule={name: natural_gradient, geometry: objective, lr: 0.1}"],
            &["rule={name: mirror_descent, geometry: quartic}"],
            &["rule={name: bregman_proximal, geometry: hyperbolic, tolerance: 1e-6}"],
        ],
    );
    compare(
        NETWORK,
        &[&["rule={name: tensor, growth: 1.1, max_inner_evals: 3}", "batch_size=full"]],
    );
}

#[test]
fn auto_counts_the_entries_of_all_ranks() {
    // 150 a column are too many for tensor, and a rank's own are not.
    let sandbox = sandbox();
    let row = |index: usize| {
        let entries = (1..=1000).map(|column| format!(" {column}:{}", 1 + column * index % 7));
        format!("{}{}\n", index % 2, String::from_iter(entries))
    };
    sandbox.write("rows", String::from_iter((0..150).map(row)));
    let spec =
        "data: {name: libsvm, path: rows}\nproblem: {name: logistic, l2: 0.01}\nstop: {steps: 2}";
    let alone = sandbox.run("alone", spec, &[]);
    assert_eq!(alone.result("hvp_evals"), 0.0);
    assert_alike(&run_on(&sandbox, 3, "three", &[]), &alone);
}

#[test]
fn ranks_match_one_process_on_a_network() {
    compare(
        NETWORK,
        &[
            &["rule={name: adgd, initial_step: 1e-3}", "batch_size=32"],
            &["rule={name: adgd_plus, initial_step: 1e-3}", "batch_size=32"],
            &["rule=armijo_batch_accel"],
            &["rule={name: nesterov, line_search: yes, lr: 50}", "batch_size=full"],
        ],
    );
}

#[test]
fn ranks_read_the_instruments_and_keep_snapshots_together() {
    let sandbox = sandbox();
    let instruments = "log: {train_accuracy: yes, norms: yes, sharpness: yes, sharpness_samples: 50}\n\
        checkpoint: {snapshot_every: 1}\nrule: schedule_free\nbatch_size: 50\nstop: {steps: 5}";
    for (name, task) in [("network", NETWORK), ("problem", PROBLEM)] {
        let alone = sandbox.run(&format!("{name}/alone"), &format!("{task}\n{instruments}"), &[]);
        let together = run_on(&sandbox, 3, name, &[]);
        assert_alike(&together, &alone);
        assert!(together.0.join("model_epoch_1.safetensors").exists());
    }
}

#[test]
fn ranks_keep_the_same_weights_run_out_of_patience_together_and_give_the_same_scores() {
    let sandbox = sandbox();
    let common = "data: {name: libsvm, path: rows, test: 0.2, validation: 0.2}\ndtype: f64\nkeep: best\n\
        rule: {name: sgd, lr: 0.5}\nbatch_size: 32\nstop: {steps: 500, patience: 2}";
    for (name, task) in [("auto", "ensemble: 3"), ("problem", "problem: logistic")] {
        let alone = sandbox.run(&format!("{name}/alone"), &format!("{common}\n{task}"), &[]);
        assert_eq!(alone.summary()["reason"], "stop.patience");
        let whole = run_on(&sandbox, 3, &format!("{name}/whole"), &[]);
        assert_alike(&whole, &alone);
        assert_eq!(whole.json("scores_by_class.json"), alone.json("scores_by_class.json"));
        for key in ["kept_step", "test_auc", "validation_auc", "test_baseline_accuracy"] {
            assert_eq!(whole.result(key), alone.result(key), "{name}: {key}");
        }
        let (out, limit) = (format!("{name}/cut"), alone.result("steps") - 1.0);
        let cut = run_on(&sandbox, 3, &out, &[&format!("stop.steps={limit}")]);
        finish(launch(&sandbox, 3, "", &["--resume", &out, "--set", "stop.steps=500"]))
            .expect(0, &[]);
        assert!(cut.tensors() == whole.tensors() && cut.result("steps") == limit + 1.0, "{name}");
    }
}

#[test]
fn a_batch_may_be_smaller_than_the_ranks_and_keeps_its_augmentation_and_dropout() {
    for spec in [NOISY, PROBLEM] {
        let (_sandbox, runs) =
            compare(spec, &[&["rule={name: armijo_batch_accel, variance: 0.002}"]]);
        assert!(runs[0].curve("rule/batch_size").iter().any(|&size| size < 3.0));
    }
}

#[test]
fn batch_norm_on_ranks_is_batch_norm_on_micro_batches_of_that_size() {
    let sandbox = sandbox();
    let spec = "data: {name: digits, train_limit: 64}\ndtype: f64\nbatch_size: 32\nstop: {steps: 20}\n\
        model: [{conv: {channels: 2, bias: no}}, batch_norm, tanh, linear]";
    for (out, rule) in [("sgd", "rule={name: sgd, lr: 0.1}"), ("averaged", "rule=schedule_free")] {
        let accumulated = sandbox.run(&format!("{out}/alone"), spec, &[rule, "micro_batch=16"]);
        assert_alike(
            &run_on(&sandbox, 2, &format!("{out}/2"), &[rule, "micro_batch=16"]),
            &accumulated,
        );
    }
}

fn logged_rows(sandbox: &Sandbox) -> usize {
    fs::read(sandbox.path("run/metrics.jsonl"))
        .unwrap_or_default()
        .iter()
        .filter(|&&byte| byte == b'\n')
        .count()
}

/// Lets the run go some steps further, sends a signal to one rank, and waits for all to end.
fn interrupt(
    sandbox: &Sandbox,
    arguments: &[&str],
    ranks: usize,
    (name, rank): (&str, usize),
) -> Exit {
    let rows = logged_rows(sandbox);
    let mut launcher = launch(sandbox, ranks, "", arguments);
    wait_for(|| logged_rows(sandbox) > rows + 5 || launcher.try_wait().unwrap().is_some());
    if launcher.try_wait().unwrap().is_none() {
        let kill = format!(
            "kill -s {name} {}",
            fs::read_to_string(sandbox.path(&format!("pid{rank}"))).unwrap()
        );
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }
    finish(launcher)
}

#[test]
fn a_run_with_one_rank_killed_resumes_to_the_same_end() {
    let sandbox = sandbox();
    sandbox.write("spec.yaml", format!("{NOISY}\nrule: adgd\ncheckpoint: {{every_seconds: 0}}"));
    let start = ["--config", "spec.yaml", "--out", "run", "--set", "stop.steps=1e9"];
    interrupt(&sandbox, &start, 3, ("KILL", 1)).expect(137, &[]);
    assert!(!sandbox.path("run/summary.json").exists());
    interrupt(&sandbox, &["--resume", "run"], 3, ("KILL", 0)).expect(137, &["resuming at step"]);
    let stopped = interrupt(&sandbox, &["--resume", "run"], 3, ("TERM", 2)).expect(143, &[]);
    assert!(stopped.stdout.contains("--resume run"));
    assert_eq!(Run(sandbox.path("run")).result("steps"), logged_rows(&sandbox) as f64);

    let limit = format!("stop.steps={}", logged_rows(&sandbox) + 10);
    finish(launch(&sandbox, 3, "", &["--resume", "run", "--set", &limit])).expect(0, &[]);
    let (resumed, unbroken) =
        (Run(sandbox.path("run")), run_on(&sandbox, 3, "unbroken", &[&limit]));
    assert!(resumed.bytes("model.safetensors") == unbroken.bytes("model.safetensors"));
    assert_eq!(resumed.numbers(), unbroken.numbers());
}

#[test]
fn a_run_resumes_on_another_number_of_ranks() {
    for spec in [PROBLEM, NETWORK] {
        let sandbox = sandbox();
        let spec = format!("{spec}\nrule: nesterov\nbatch_size: full");
        let alone = sandbox.run("alone", &spec, &["rule.lr=0.1", "stop.steps=20"]);
        let resumed = run_on(&sandbox, 3, "run", &["rule.lr=0.1", "stop.steps=6"]);
        sandbox.train(&["--resume", "run", "--set", "stop.steps=12"]).expect(0, &[]);
        finish(launch(&sandbox, 2, "", &["--resume", "run", "--set", "stop.steps=20"]))
            .expect(0, &[]);
        assert_alike(&resumed, &alone);
    }
}

#[test]
fn an_error_on_any_rank_ends_all_with_one_message() {
    let sandbox = sandbox();
    sandbox.write(
        "spec.yaml",
        format!("{PROBLEM}\nrule: {{name: gd, lr: 0.001}}\nstop: {{steps: 1e9}}"),
    );
    sandbox.write("other/spec.yaml", fs::read(sandbox.path("spec.yaml")).unwrap());
    sandbox.write("other/rows", "0 1:1\n1 2:1\n".repeat(9));
    sandbox.write("cache/w8a/w8a", "0 1:1\n1 2:1\n");
    let start = ["--config", "spec.yaml", "--out", "run"];
    for (before, changes, status, cause) in [
        ("", &["--set", "rule.lr=x"][..], 2, "expected a number"),
        ("[ $RANK = 2 ] && cd /", &[], 2, "rank 2: there is no file"),
        ("[ $RANK = 1 ] && cd other", &[], 2, "rank 1 has another spec, data"),
        ("", &["--set", "data={name: w8a}"], 2, "AUTOSTEP_OFFLINE"),
        (
            "[ $RANK = 0 ] && export AUTOSTEP_DATA=cache",
            &["--set", "data={name: w8a}"],
            2,
            "only rank 0 finds",
        ),
        ("", &["--set", "rule.lr=1e200", "--out=diverged"], 3, "diverged"),
    ] {
        let start = if status == 3 { &start[..2] } else { &start };
        let exit = finish(launch(&sandbox, 3, before, &[start, changes].concat()))
            .expect(status, &[cause]);
        assert_eq!(exit.stderr.matches("error: ").count(), 1, "{}", exit.stderr);
    }
    assert!(!sandbox.path("run").exists());

    // Rank 0 meets its limit on file size in mid-run, while the others wait for its sums.
    let full_disk = finish(launch(
        &sandbox,
        3,
        "[ $RANK = 0 ] && ulimit -f 10000",
        &[&start[..], &["-q"]].concat(),
    ));
    assert_eq!(
        full_disk.expect(1, &["cannot write", "--resume run"]).stderr.matches("error: ").count(),
        1
    );
}

#[test]
fn ranks_stop_together_by_the_clock_and_each_solves_a_problem_that_is_no_sum() {
    let sandbox = sandbox();
    sandbox.write(
        "spec.yaml",
        format!("{NOISY}\nstop: {{seconds: 0.3}}\ncheckpoint: {{every_seconds: 0.01}}"),
    );
    assert_eq!(run_on(&sandbox, 3, "timed", &[]).summary()["reason"], "stop.seconds");
    let alone = sandbox.run("alone", "problem: quadratic\nrule: gd\nstop: {steps: 20}", &[]);
    assert_eq!(run_on(&sandbox, 2, "two", &[]).numbers(), alone.numbers());
}

#[test]
fn a_transformer_on_text_and_a_frozen_network_are_alike_on_any_ranks() {
    let text = "data: {name: paradise_lost, context: 8, augment: yes, train_limit: 50, test_limit: 7}\n\
        model: {family: transformer, layers: 1, width: 8, heads: 2, dropout: 0.1}\ndtype: f64\n\
        batch_size: 10\nrule: {name: sgd, lr: 0.3, clip_norm: 0.5}\nlabel_smoothing: 0.1";
    // Frozen statistics don't depend on a rank's part of the batch.
    let frozen =
        ["data={name: digits, test_limit: 7}", "model=[{conv: 2}, batch_norm, linear]", "freeze=1"];
    compare(text, &[&[], &frozen]);
}

//! `train sweep`.

use std::fs;

use crate::sandbox::{Exit, Run, Sandbox, repository, signal, wait_for};

const DIGITS: &str =
    "data: {name: digits, train_limit: 300}\nmodel: linear\nrule: adgd\nstop: {steps: 12}";
const QUADRATIC: &str = "problem: quadratic\nf_star: 0\nrule: gd\nstop: {steps: 20}";

/// `arguments` are separated by spaces.
pub fn sweep(sandbox: &Sandbox, spec: &str, arguments: &str) -> Exit {
    sandbox.write("spec.yaml", spec);
    let words = ["sweep", "--config", "spec.yaml"].into_iter().chain(arguments.split_whitespace());
    sandbox.train(&Vec::from_iter(words))
}

fn table(sandbox: &Sandbox, folder: &str) -> Vec<Vec<String>> {
    let reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .from_path(sandbox.path(folder).join("results.csv"));
    reader.unwrap().into_deserialize().map(Result::unwrap).collect()
}

fn column(table: &[Vec<String>], heading: &str) -> Vec<String> {
    let index = table[0].iter().position(|cell| cell == heading).unwrap();
    table[1..].iter().map(|row| row[index].clone()).collect()
}

fn folders(sandbox: &Sandbox, parent: &str) -> Vec<String> {
    let entries = sandbox.path(parent).read_dir().unwrap().map(Result::unwrap);
    let mut names = Vec::from_iter(
        entries.filter(|e| e.path().is_dir()).map(|e| e.file_name().into_string().unwrap()),
    );
    names.sort();
    names
}

#[test]
fn each_run_is_the_single_run_and_the_table_is_their_mean_and_deviation() {
    let sandbox = Sandbox::new();
    let exit = sweep(&sandbox, DIGITS, "--grid rule.gamma=1,0.02 --seeds 2 --jobs 2")
        .expect(0, &["[4/4]"]);
    assert!(
        exit.stdout.contains("no validation split") && exit.stdout.contains(" ± "),
        "{}",
        exit.stdout
    );
    let folder = "runs/spec/sweep_rule.gamma";
    let names = ["0.02,seed=0", "0.02,seed=1", "1,seed=0", "1,seed=1"]
        .map(|end| format!("rule.gamma={end}"));
    assert_eq!(folders(&sandbox, folder), names);

    let swept = [2, 3].map(|index| Run(sandbox.path(folder).join(&names[index])));
    assert_eq!(
        swept[1].numbers(),
        sandbox.run("single", DIGITS, &["rule.gamma=1", "seed=1"]).numbers()
    );
    let [a, b] = swept.map(|run| run.result("test_loss"));
    let table = table(&sandbox, folder);
    let row = column(&table, "rule.gamma").iter().position(|gamma| gamma == "1").unwrap();
    let cell = |heading| column(&table, heading)[row].parse::<f64>().unwrap();
    assert!((cell("test_loss_mean") - (a + b) / 2.0).abs() < 1e-12);
    assert!((cell("test_loss_std") - (a - b).abs() / 2f64.sqrt()).abs() < 1e-12);

    let exit = sweep(&sandbox, DIGITS, "--set data.validation=0.2 --quiet").expect(0, &[]);
    assert!(exit.stdout.contains("Ranked by validation accuracy."), "{}", exit.stdout);
    assert_eq!(exit.stderr, "");
}

#[test]
fn a_sweep_file_lists_whole_rules_and_named_cases_and_a_divergence_stops_nothing() {
    let sandbox = Sandbox::new();
    let spec = format!(
        "{QUADRATIC}\nsweep:\n  grid:\n    rule: [{{name: gd, lr: 1e100}}, gd, adgd_accel]\n    \
         task:\n      easy: {{problem.spectrum: [1, 2], stop.steps: 30}}"
    );
    sweep(&sandbox, &spec, "--out out").expect(0, &["diverged"]);
    let table = table(&sandbox, "out");
    assert_eq!(column(&table, "rule"), ["adgd_accel", "gd", "gd lr=1e100"]);
    // Steps of 1/2 halve the slower coordinate, so gd ends at 0.5 · 4⁻³⁰.
    let gaps = Vec::from_iter(
        column(&table, "gap_mean")[..2].iter().map(|gap| gap.parse::<f64>().unwrap()),
    );
    assert!(gaps[0] < gaps[1] && gaps[1] == 0.5f64.powi(61), "{gaps:?}");
    assert_eq!(column(&table, "steps_mean"), ["30.0", "30.0", ""]);
    assert_eq!(column(&table, "diverged"), ["0", "0", "1"]);
    assert_eq!(folders(&sandbox, "out")[0], "rule=adgd_accel,task=easy,seed=0");
    sandbox.train(&["--config", "spec.yaml"]).expect(2, &["train sweep"]);
    sweep(&sandbox, QUADRATIC, "--grid rule.lr=1e100 --out all").expect(3, &[]);
}

#[test]
fn every_spec_is_checked_before_the_first_run() {
    let sandbox = Sandbox::new();
    for (arguments, parts) in [
        ("--grid rule.gamma=1,-1", &["at rule.gamma=-1", "0 or more"][..]),
        ("--grid rule.gama=1,2", &["--grid rule.gama=1,2", "mean `gamma`?"]),
        ("--grid model=linear,small_cnn", &["at model=small_cnn", "doesn't fit"]),
        ("--grid rule=adgd,nesterov", &["at rule=nesterov", "`step_size` is missing"]),
        ("--grid rule.gamma=1,1", &["listed twice"]),
        ("--grid rule.gamma=", &["list of values"]),
        ("--grid seed=1,2 --seeds 3", &["Keep one"]),
        ("--seeds 1000000", &["limit of 100000 runs"]),
        ("--shard 5/4", &["i/n"]),
    ] {
        sweep(&sandbox, DIGITS, arguments).expect(2, parts);
    }
    sweep(&sandbox, &format!("{DIGITS}\nsweep: {{seed: 3}}"), "")
        .expect(2, &["line 5", "mean `seeds`?"]);
    assert!(!sandbox.path("runs").exists());
}

#[test]
fn a_second_call_skips_what_is_done_extends_it_or_refuses_another_experiment() {
    let sandbox = Sandbox::new();
    let call = |more: &str| sweep(&sandbox, QUADRATIC, &format!("--out out --grid rule.lr={more}"));
    call("0.1,0.2").expect(0, &[]);
    let first = Run(sandbox.path("out/rule.lr=0.1,seed=0"));
    let summary = first.bytes("summary.json");
    assert_eq!(
        call("0.1,0.3 --dry-run").stdout,
        "skip   out/rule.lr=0.1,seed=0\nstart  out/rule.lr=0.3,seed=0\n"
    );
    call("0.1,0.2,0.3").expect(0, &["2 are already done", "[1/1]"]);
    call("0.1,0.2 --set problem.start=3").expect(2, &["holds another run", "`problem.start.0`"]);
    assert_eq!(first.bytes("summary.json"), summary);

    call("0.1 --set stop.steps=25").expect(0, &["resuming at step 20"]);
    assert_eq!(first.result("steps"), 25.0);
}

#[test]
fn a_run_that_fails_is_named_and_the_others_finish() {
    let sandbox = Sandbox::new();
    sweep(&sandbox, QUADRATIC, "--out out --grid rule.lr=0.1,0.2").expect(0, &[]);
    sandbox.write("out/rule.lr=0.1,seed=0/checkpoint.safetensors", "torn");
    sweep(&sandbox, QUADRATIC, "--out out --grid rule.lr=0.1,0.2 --set stop.steps=30")
        .expect(1, &["is damaged", "rule.lr=0.1,seed=0 failed"]);
    assert_eq!(column(&table(&sandbox, "out"), "unfinished"), ["0", "1"]);
}

#[test]
fn a_sweep_that_is_stopped_and_killed_ends_with_the_unbroken_table() {
    let sandbox = Sandbox::new();
    let spec = DIGITS.replace("steps: 12", "steps: 1200");
    let grid = "--grid rule.gamma=1,0.1 --seeds 2 --jobs 2";
    sweep(&sandbox, &spec, &format!("{grid} --out unbroken")).expect(0, &[]);

    let arguments = format!("sweep --config spec.yaml {grid} --out broken");
    for (name, run, status) in [("TERM", "1,seed=1", Some(143)), ("KILL", "0.1,seed=0", None)] {
        let child = sandbox.spawn(&Vec::from_iter(arguments.split(' ')));
        let checkpoint = sandbox.path(&format!("broken/rule.gamma={run}/checkpoint.safetensors"));
        let has_begun = wait_for(|| checkpoint.exists());
        // This returns once the pipes close, so no run has outlived the sweep.
        assert_eq!((has_begun, signal(child, name).status), (true, status));
    }
    sweep(&sandbox, &spec, &format!("{grid} --out broken")).expect(0, &[]);
    assert_eq!(table(&sandbox, "broken"), table(&sandbox, "unbroken"));
}

#[test]
fn the_slurm_script_shares_the_runs_out_whether_the_array_starts_from_0_or_1() {
    let sandbox = Sandbox::new();
    sandbox.write("spec.yaml", QUADRATIC);
    for first in [0, 1] {
        let out = format!("from{first}");
        let tasks = [first, first + 1].map(|task| {
            let mut command = sandbox.command(repository("scripts/sweep.slurm"));
            command.args(["--config", "spec.yaml", "--grid", "rule.lr=0.1,0.2,0.3", "--out", &out]);
            command.env("SLURM_ARRAY_TASK_ID", task.to_string()).env("SLURM_ARRAY_TASK_COUNT", "2");
            Exit::from(command.env("TRAIN", crate::sandbox::TRAIN).output().unwrap())
                .expect(0, &["0 are already done"])
        });
        assert!(tasks[0].stdout.contains("unfinished") && !tasks[1].stdout.contains("unfinished"));
        assert_eq!(column(&table(&sandbox, &out), "rule.lr"), ["0.3", "0.2", "0.1"]);
    }
}

#[test]
fn values_that_would_share_a_folder_name_get_one_each() {
    let sandbox = Sandbox::new();
    sweep(&sandbox, QUADRATIC, "--out out --grid name=a/b,a:b,A_b,../../up").expect(0, &[]);
    assert_eq!(folders(&sandbox, "out").len(), 4);
    assert_eq!(fs::read_dir(sandbox.path("")).unwrap().count(), 2);
}

#[test]
fn the_reproduce_script_runs_a_sweep_draws_it_and_goes_on_past_missing_data() {
    let sandbox = Sandbox::new();
    let mut script = sandbox.command(repository("scripts/reproduce"));
    script
        .args(["--jobs", "2", "factorization_10", "rescaled_hamiltonian"])
        .env("TRAIN", crate::sandbox::TRAIN);
    Exit::from(script.output().unwrap()).expect(1, &["u.data", "above: factorization_10\n"]);
    let folder = "runs/reproduce_small/rescaled_hamiltonian";
    assert_eq!(column(&table(&sandbox, folder), "rule")[0], "rgd step_size=0.3");
    assert!(sandbox.path(folder).join("report_figures/train_gap_vs_steps.svg").exists());
}

#[test]
fn finished_runs_never_pass_for_runs_on_other_data() {
    let sandbox = Sandbox::new();
    let spec = "data: {name: libsvm, path: rows}\nproblem: logistic\nstop: {steps: 3}";
    sandbox.write("rows", "1 1:1\n0 2:1\n");
    sweep(&sandbox, spec, "--out out").expect(0, &[]);
    fs::rename(sandbox.path("rows"), sandbox.path("moved")).unwrap();
    sweep(&sandbox, spec, "--out out --set data.path=moved").expect(0, &["1 are already done"]);
    sandbox.write("rows", "1 1:1\n0 2:5\n");
    sweep(&sandbox, spec, "--out out").expect(2, &["holds another run", "the data has changed"]);
}

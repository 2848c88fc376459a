//! Flags, messages and exit statuses.

use std::path::Path;

use crate::sandbox::{Exit, Run, Sandbox, TRAIN, repository};

const SPEC: &str = "data: digits\nmodel: linear\nrule: adgd\nstop: {steps: 5}";

fn quickstart() -> String {
    repository("configs/quickstart.yaml").to_str().unwrap().into()
}

#[test]
fn the_quickstart_learns_the_digits_and_says_how_to_see_the_curves() {
    let sandbox = Sandbox::new();
    let exit =
        sandbox.train(&["--config", &quickstart()]).expect(0, &["device c", "loss", "batch 128"]);
    assert!(!exit.stderr.contains(['\r', '\x1b']), "a pipe gets plain lines: {}", exit.stderr);
    assert!(exit.stdout.contains("test accuracy"));
    assert!(
        exit.stdout.ends_with("tensorboard --logdir runs/quickstart/default\n"),
        "{}",
        exit.stdout
    );
    assert!(Run(sandbox.path("runs/quickstart/default")).result("test_accuracy") > 0.95);
}

#[test]
fn quiet_prints_only_the_result() {
    let sandbox = Sandbox::new();
    sandbox.write("spec.yaml", SPEC);
    let exit = sandbox.train(&["--config", "spec.yaml", "--quiet"]).expect(0, &[]);
    assert_eq!(exit.stderr, "");
    assert!(exit.stdout.starts_with("finished"));
}

#[test]
fn a_dry_run_prints_the_full_spec_and_writes_nothing() {
    let sandbox = Sandbox::new();
    let exit = sandbox.train(&["--config", &quickstart(), "--dry-run"]).expect(0, &[]);
    assert!(exit.stdout.contains("gamma: 0.02"));
    sandbox
        .train(&["--config", &quickstart(), "--dry-run", "--set", "data=cifar10"])
        .expect(0, &["would download"]);
    assert_eq!(sandbox.path("").read_dir().unwrap().count(), 0);
}

#[test]
fn bad_input_exits_with_2_before_a_folder_is_made() {
    let sandbox = Sandbox::new();
    sandbox.try_run("run", SPEC, &["rule.gama=1"]).expect(2, &["`gamma`"]);
    sandbox
        .try_run("run", SPEC, &["data=cifar10"])
        .expect(2, &["data_batch_1.bin", ".cache/autostep/data/cifar10"]);
    sandbox.train(&["--config", "gone.yaml"]).expect(2, &["gone.yaml"]);
    sandbox.train(&["--config", "spec.yaml", "--set", "seed"]).expect(2, &["key=value"]);
    assert!(!sandbox.path("run").exists() && !sandbox.path("runs").exists());
}

#[test]
fn autostep_data_moves_the_cache() {
    let sandbox = Sandbox::new();
    sandbox.write_cifar10("moved/cifar10", 1);
    sandbox.write("spec.yaml", "data: cifar10\nmodel: linear\nstop: {steps: 1}");
    let output = sandbox
        .command(TRAIN)
        .args(["--config", "spec.yaml"])
        .env("AUTOSTEP_DATA", "moved")
        .output();
    Exit::from(output.unwrap()).expect(0, &["5 samples"]);
}

#[test]
fn the_cuda_back_end_is_loaded_when_libtorch_has_one() {
    // No machine has this GPU, so the error comes with or without others.
    let exit = Sandbox::new()
        .try_run("run", SPEC, &["device=cuda:99"])
        .expect(2, &["cuda:99 is not available"]);
    let has_back_end = Path::new(env!("AUTOSTEP_LIBTORCH_LIB")).join("libtorch_cuda.so").exists();
    // Both of these need an answer from the back end itself.
    let has_answered =
        ["back end is loaded", "the last GPU here"].iter().any(|sign| exit.stderr.contains(sign));
    assert_eq!(has_answered, has_back_end, "{}", exit.stderr);
    assert_eq!(exit.stderr.contains("CPU-only"), !has_back_end);
}

#[test]
fn list_shows_options_with_their_defaults() {
    let sandbox = Sandbox::new();
    for (topic, part) in [
        ("rules", "gamma: 0.02"),
        ("rules", "same_batch | fresh_batch"),
        ("rules", "schedule.name: constant"),
        ("models", "resnet18: ResNet-18"),
        ("problems", "l2: 0 "),
        ("rules", "needs: f_star"),
        ("data", "augment: false"),
    ] {
        let listing = sandbox.train(&["list", topic]).expect(0, &[]).stdout;
        assert!(listing.contains(part), "`{part}` is not in: {listing}");
    }
    let one = sandbox.train(&["list", "rules", "AdGD"]).expect(0, &[]).stdout;
    assert!(one.starts_with("adgd: ") && one.contains("gamma") && !one.contains("betas"), "{one}");
    let stop = sandbox.train(&["list", "keys", "stop"]).expect(0, &[]).stdout;
    assert!(stop.contains("grad_samples: (unset)"), "{stop}");
    sandbox.train(&["list", "rules", "adgb"]).expect(2, &["Did you mean `adgd`?"]);
}

#[test]
fn the_gamma_script_names_each_run_after_its_gamma() {
    let sandbox = Sandbox::new();
    sandbox.write("spec.yaml", SPEC);
    let mut script = sandbox.command(repository("scripts/sweep_gamma.sh"));
    Exit::from(script.args(["spec.yaml", "--quiet"]).env("TRAIN", TRAIN).output().unwrap())
        .expect(0, &[]);
    for (typed, saved) in
        [("1", "1.0"), ("0.1", "0.1"), ("0.05", "0.05"), ("0.02", "0.02"), ("0.01", "0.01")]
    {
        let config =
            Run(sandbox.path(&format!("runs/spec/rule.gamma={typed}"))).bytes("config.yaml");
        assert!(String::from_utf8(config).unwrap().contains(&format!("gamma: {saved}\n")));
    }
}

#[test]
fn what_several_ranks_would_only_repeat_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.write("spec.yaml", SPEC);
    let launched = |variables: &[(&str, &str)], arguments: &[&str]| {
        Exit::from(
            sandbox
                .command(TRAIN)
                .envs(variables.iter().copied())
                .args(arguments)
                .output()
                .unwrap(),
        )
    };
    for variable in ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"] {
        launched(&[(variable, "2")], &["sweep", "--config", "spec.yaml"])
            .expect(2, &["only a training run"]);
        if !cfg!(feature = "mpi") {
            launched(&[(variable, "2")], &["--config", "spec.yaml"])
                .expect(2, &["2 ranks", variable, "--features mpi"]);
        }
    }
    assert!(!sandbox.path("runs").exists());
    for variables in [
        [("OMPI_COMM_WORLD_SIZE", "1"), ("SLURM_STEP_NUM_TASKS", "4")],
        [("PMI_SIZE", "2"), ("AUTOSTEP_ALONE", "1")],
    ] {
        launched(&variables, &["--config", "spec.yaml"]).expect(0, &[]);
    }
}

//! What `train` offers in an empty folder, far from the checkout.

use serde_json::json;

use crate::configs::files_in;
use crate::sandbox::{Exit, Run, Sandbox, repository};

#[test]
fn the_shipped_configs_are_built_in_and_a_file_of_that_name_wins() {
    let sandbox = Sandbox::new();
    let filled_in =
        |config: &str| sandbox.train(&["--config", config, "--dry-run"]).expect(0, &[]).stdout;
    let original = filled_in(repository("configs/resnet18_sgdm.yaml").to_str().unwrap());
    assert_eq!(filled_in("resnet18_sgdm"), original);
    assert_eq!(filled_in("configs/resnet18_sgdm.yaml"), original);
    sandbox.train(&["--config", "configs/quickstart.yaml"]).expect(0, &["the built-in quickstart"]);
    assert!(Run(sandbox.path("runs/quickstart/default")).result("test_accuracy") > 0.95);
    sandbox.write("quickstart.yaml", "extends: quickstart\nseed: 7");
    assert!(filled_in("quickstart.yaml").contains("seed: 7\n"));
    sandbox.train(&["sweep", "--config", "sweeps/rescaled_l4", "--dry-run"]).expect(0, &[]);
    assert!(sandbox.train(&["list", "configs"]).expect(0, &[]).stdout.contains("sweeps/gamma: "));
    sandbox.train(&["--config", "quickstat"]).expect(2, &["quickstat", "train list configs"]);
}

#[test]
fn init_writes_a_spec_that_runs_or_a_shipped_one_whole_and_never_overwrites() {
    let sandbox = Sandbox::new();
    assert!(
        sandbox.train(&["init", "mine"]).expect(0, &[]).stdout.contains("train --config mine.yaml")
    );
    sandbox.train(&["--config", "mine.yaml"]).expect(0, &[]);
    assert!(Run(sandbox.path("runs/mine/default")).result("test_accuracy") > 0.95);
    sandbox.train(&["init", "mine.yaml"]).expect(2, &["never overwritten"]);
    for (command, name) in
        [(&[][..], "resnet18_sgdm"), (&[], "apg_completion"), (&["sweep"], "sweeps/rescaled_l4")]
    {
        let checked = |config: &str| {
            sandbox
                .train(&[command, &["--config", config, "--dry-run"]].concat())
                .expect(0, &[])
                .stdout
        };
        let file = format!("{name}.yaml");
        sandbox.train(&["init", name]).expect(0, &[]);
        let text = std::fs::read_to_string(sandbox.path(&file)).unwrap();
        assert!(text.contains("\n# What to train on") && !text.contains("extends"), "{text}");
        assert_eq!(checked(&file), checked(name));
    }
}

#[test]
fn the_schema_takes_every_shipped_and_stored_spec_and_rejects_mistakes() {
    let sandbox = Sandbox::new();
    sandbox.write("schema.json", sandbox.train(&["schema"]).expect(0, &[]).stdout);
    let good = [
        "data: {name: csv, path: a.csv, target: y, ignore: id, task: regression}\ninit: \
         w.safetensors",
        "data: {name: image_folder, path: a, size: 64}\nmodel: {torchscript: net.pt}",
        "rule: {name: adam, lr: 1e-3, schedule: cosine}\nmodel: [{conv: {channels: 2}}, relu, \
         {linear: 3}, linear]",
    ];
    let bad = [
        "sede: 1",
        "rule: adgb",
        "rule: {name: adgd, gama: 1}",
        "rule: {name: sgd, gamma: 1}",
        "stop: {epochs: many}",
        "model: [rleu]",
        "data: {name: digits, target: y}",
        "batch_size: 0",
    ];
    let mut names = vec!["schema.json".to_string()];
    for (index, spec) in bad.iter().chain(&good).enumerate() {
        sandbox.write(&index.to_string(), spec);
        names.push(index.to_string());
    }
    let stored = repository("tests/fixtures/format-1").read_dir().unwrap();
    let stored = stored.map(|folder| folder.unwrap().path().join("config.yaml"));
    let shipped = ["configs", "configs/shared", "configs/sweeps"].into_iter().flat_map(files_in);
    names.extend(shipped.chain(stored).map(|path| path.display().to_string()));
    let rejected =
        sandbox.python("check_schema.py", &Vec::from_iter(names.iter().map(String::as_str)));
    assert_eq!(rejected, json!(names[1..=bad.len()]));
}

#[test]
fn bash_completes_a_command_and_the_doctor_says_what_it_finds() {
    let sandbox = Sandbox::new();
    sandbox.write("train.bash", sandbox.train(&["completions", "bash"]).expect(0, &[]).stdout);
    let script = "source train.bash; COMP_WORDS=(train pre); COMP_CWORD=1; _train train pre train; echo $COMPREPLY";
    let completed = Exit::from(sandbox.command("bash").args(["-c", script]).output().unwrap());
    assert_eq!(completed.expect(0, &[]).stdout, "predict\n");

    sandbox.write_cifar10(".cache/autostep/data/cifar10", 1);
    let findings = sandbox.train(&["doctor"]).expect(0, &[]).stdout;
    for part in [
        "libtorch:     2.15",
        "loads and computes",
        "CUDA:",
        "1 by default",
        ".cache/autostep/data\n",
        "cifar10",
        "forbidden",
    ] {
        assert!(findings.contains(part), "`{part}` is not in: {findings}");
    }
    assert!(findings.contains("GPUs") || findings.contains("not available: "));
}

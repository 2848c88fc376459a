//! Networks and weights from PyTorch, and a run's weights going back there.

use std::fs;

use safetensors::SafeTensors;

use crate::sandbox::{Run, Sandbox, repository};

const DIGITS: &str = "data: {name: npz, path: digits.npz}\nbatch_size: 50\nstop: {steps: 8}";
const LAYERS: &str =
    "model=[{conv: {channels: 4, bias: no}}, batch_norm, relu, flatten, {dropout: 0}, linear]";

pub fn with_exports() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.python("exported.py", &["write", repository("assets/digits.csv.gz").to_str().unwrap()]);
    sandbox
}

fn tensor(run: &Run, name: &str) -> Vec<u8> {
    run.tensors()[name].clone()
}

#[test]
fn a_scripted_network_takes_the_steps_of_its_built_in_twin() {
    let sandbox = with_exports();
    let cases = [
        ["rule=adgd", "micro_batch=50"],
        ["rule={name: adgd, estimate: fresh_batch}", "micro_batch=20"],
        ["rule={name: armijo_batch_accel, min_batch: 20}", "micro_batch=50"],
        ["rule=auto", "micro_batch=64"],
        ["rule=lbfgs", "batch_size=full"],
        ["rule={name: tensor, max_inner_evals: 3}", "batch_size=full"],
    ];
    for (index, case) in cases.iter().enumerate() {
        let spec = format!("{DIGITS}\ndtype: f64\nmicro_batch: 2000");
        let scripted = sandbox.run(
            &format!("s{index}"),
            &spec,
            &[case, &["model={torchscript: plain.pt}"][..]].concat(),
        );
        let twin = sandbox.run(
            &format!("t{index}"),
            &spec,
            &[case, &[LAYERS, "init=plain.safetensors"][..]].concat(),
        );
        for key in ["train_loss", "test_loss"] {
            assert!((scripted.result(key) - twin.result(key)).abs() < 1e-7, "{case:?}: {key}");
        }
        assert_eq!(
            tensor(&scripted, "1.num_batches_tracked"),
            tensor(&twin, "1.num_batches_tracked")
        );
        assert_eq!(tensor(&scripted, "1.num_batches_tracked"), 8i64.to_le_bytes());
    }
}

#[test]
fn scripted_dropout_is_the_same_at_each_look_and_after_a_resume() {
    let sandbox = with_exports();
    let spec =
        format!("{DIGITS}\nmodel: {{torchscript: dropout.pt}}\nrule: adgd\nlog: {{every: 1}}");
    let unbroken = sandbox.run("unbroken", &spec, &["init=plain.safetensors"]);
    // The first step is tiny, so another mask at the second evaluation would make this about 1,000.
    assert!(unbroken.curve("rule/smoothness")[0] < 50.0);
    let without = sandbox.run("without", &spec, &["model.torchscript=plain.pt"]);
    assert_ne!(without.curve("train/loss")[0], unbroken.curve("train/loss")[0]);
    sandbox.try_run("full", &spec, &["rule=lbfgs", "batch_size=full"]).expect(2, &["dropout"]);

    let resumed = sandbox.run("resumed", &spec, &["init=plain.safetensors", "stop.steps=3"]);
    let sweep = ["sweep", "--config", "spec.yaml", "--seeds", "2"];
    sandbox.train(&sweep).expect(0, &[]);
    fs::rename(sandbox.path("plain.pt"), sandbox.path("dropout.pt")).unwrap();
    fs::remove_file(sandbox.path("plain.safetensors")).unwrap();
    sandbox.train(&sweep).expect(2, &["start_network.pt has changed"]);
    sandbox.train(&["--resume", "resumed", "--set", "stop.steps=8"]).expect(0, &[]);
    assert!(resumed.bytes("model.safetensors") == unbroken.bytes("model.safetensors"));
}

#[test]
fn the_weights_load_strictly_into_pytorch_and_score_the_same_there() {
    let sandbox = with_exports();
    let cases = [
        ("plain", LAYERS),
        ("mlp", "model=mlp"),
        ("dropout", "model=dropout.pt"),
        ("odd", "model=odd.pt"),
        ("mlp", "model=traced_mlp.pt"),
    ];
    let names = Vec::from_iter(
        cases.iter().enumerate().map(|(index, (network, _))| format!("{index}:{network}")),
    );
    let runs = Vec::from_iter(cases.iter().enumerate().map(|(index, (_, model))| {
        sandbox.run(&index.to_string(), DIGITS, &[model, "stop.steps=150"])
    }));
    let arguments = Vec::from_iter(["score"].into_iter().chain(names.iter().map(String::as_str)));
    let found = sandbox.python("exported.py", &arguments);
    for (index, run) in runs.iter().enumerate() {
        let (name, theirs) = (index.to_string(), |key: &str| found[index][key].as_f64().unwrap());
        assert!(run.result("test_accuracy") > 0.75, "{name}");
        assert_eq!(run.result("test_accuracy"), theirs("test_accuracy"), "{name}");
        assert!((run.result("test_loss") - theirs("test_loss")).abs() < 1e-4, "{name}");
        assert_eq!(sandbox.eval(&[&name])["test_loss"], run.summary()["test_loss"], "{name}");
        let probability: f64 = sandbox.predict(&name, "digits.npz")[1][2].parse().unwrap();
        assert!((probability - theirs("first_probability")).abs() < 1e-5, "{name}");
    }
    // Two layers of 32, of which one weight is shared, one unused layer, BatchNorm and the last.
    assert_eq!(runs[3].result("parameters"), f64::from(2 * 1024 + 3 * 32 + 64 + 330));
    assert_eq!([&found[3]["calls"], &found[3]["ticks"]], [150.0; 2]);
}

#[test]
fn files_that_do_not_fit_are_named_with_the_cause() {
    let sandbox = with_exports();
    for (file, cause) in [
        ("traced.pt", "torch.jit.trace"),
        ("pickle.pt", "torch.save"),
        ("cut.pt", "truncated"),
        ("three.pt", "[16, 10]"),
        ("colour.pt", "3 channels"),
        ("absent.pt", "no file"),
    ] {
        let exit = sandbox
            .try_run("run", DIGITS, &[&format!("model.torchscript={file}")])
            .expect(2, &[file, cause]);
        assert_eq!(exit.stderr.lines().count(), 1, "{}", exit.stderr);
    }
    let other = "model=[{conv: 4}, batch_norm, relu, flatten, dropout, {linear: 7}, linear]";
    let misfits = [
        "plain.safetensors",
        "`5.weight` is [10, 144] and should be [7, 144]",
        "missing: `0.bias`, `6.weight`",
    ];
    sandbox.try_run("run", DIGITS, &[other, "init=plain.safetensors"]).expect(2, &misfits);
    sandbox
        .try_run("run", DIGITS, &[LAYERS, "init=nan.safetensors"])
        .expect(2, &["nan.safetensors", "`5.bias`"]);
    assert!(!sandbox.path("run").exists());

    let partly = [other, "init=plain.safetensors", "init.strict=no", "stop.steps=0"];
    sandbox.try_run("partly", DIGITS, &partly).expect(0, &misfits);
    let [whole, wrapped] = ["plain", "wrapped"].map(|name| {
        sandbox.run(name, DIGITS, &[LAYERS, &format!("init={name}.safetensors"), "stop.steps=0"])
    });
    assert_eq!(tensor(&Run(sandbox.path("partly")), "0.weight"), tensor(&whole, "0.weight"));
    assert!((whole.result("test_loss") - wrapped.result("test_loss")).abs() < 1e-2);
}

#[test]
fn a_state_dict_from_torch_save_is_read_as_data() {
    let sandbox = with_exports();
    sandbox.python("write_state_dicts.py", &[]);
    let start = |file: &str| {
        sandbox.try_run(
            &format!("runs/{file}"),
            DIGITS,
            &[LAYERS, &format!("init={file}"), "stop.steps=0"],
        )
    };
    let weights = |file: &str| {
        start(file).expect(0, &[]);
        let run = Run(sandbox.path(&format!("runs/{file}")));
        assert!(SafeTensors::deserialize(&run.bytes("start_weights.safetensors")).is_ok());
        run.bytes("model.safetensors")
    };
    let wanted = weights("plain.safetensors");
    for name in [
        "zipped",
        "protocol_4",
        "older",
        "parameters",
        "wrapped",
        "views",
        "checkpoint",
        "no_checksums",
    ] {
        assert!(weights(&format!("{name}.pth")) == wanted, "{name}");
    }
    for (file, cause) in [
        ("code.pth", "posix.mkdir"),
        ("module.pth", "torch.nn.modules.container.Sequential"),
        ("two.pth", "`generator`, `critic`"),
        ("list.pth", "no dict of tensors"),
        ("expanded.pth", "limit"),
        ("plain.pt", "model.torchscript"),
        ("cut.pt", "truncated"),
        ("digits.npz", "not torch.save's"),
    ] {
        start(file).expect(2, &[file, cause, "net.state_dict()"]);
    }
    assert!(!sandbox.path("ran").exists());
    sandbox.run("script", DIGITS, &["model=no_checksums.pt", "stop.steps=1"]);

    let skipping = [LAYERS, "init={path: zipped.pth, skip: 5}", "stop.steps=0"];
    let [skipped, fresh] = [("skipped", &skipping[..]), ("fresh", &[LAYERS, "stop.steps=0"])]
        .map(|(name, changes)| sandbox.run(name, DIGITS, changes));
    let whole = Run(sandbox.path("runs/zipped.pth"));
    assert_eq!(tensor(&skipped, "5.weight"), tensor(&fresh, "5.weight"));
    assert_eq!(tensor(&skipped, "0.weight"), tensor(&whole, "0.weight"));
}

//! `precision: bf16`, against PyTorch's autocast and against float32.

use safetensors::{Dtype, SafeTensors};

use crate::pytorch::EVERY_LAYER;
use crate::sandbox::{Run, Sandbox};

const DIGITS: &str = "data: digits\ndevice: cpu\nprecision: bf16";

#[test]
fn a_gradient_is_autocasts_and_with_our_kernels_no_further_from_float32() {
    let sandbox = Sandbox::new();
    sandbox.write_cifar10("cifar", 4);
    sandbox.write("words.txt", &include_bytes!("../../LICENSE-APACHE")[..800]);
    sandbox.python("autocast.py", &["write"]);
    // Whether it takes the very operators that PyTorch does.
    let cases = [
        ("small_cnn", "small_cnn", "libtorch", true),
        ("every_layer", EVERY_LAYER, "libtorch", true),
        ("every_layer", "{torchscript: scripted.pt}", "auto", true),
        ("small_cnn", "{torchscript: traced.pt}", "auto", true),
        ("small_cnn", "small_cnn", "auto", false),
        ("every_layer", EVERY_LAYER, "auto", false),
        ("tiny_gpt", "tiny_gpt", "auto", false),
    ];
    let mut arguments = vec!["cifar".to_string()];
    for (index, (network, model, kernels, _)) in cases.iter().enumerate() {
        let data = match *network {
            "tiny_gpt" => "{name: text, path: words.txt}",
            _ => "{name: cifar10, root: cifar}",
        };
        let spec = format!(
            "data: {data}\nmodel: {model}\nkernels: {kernels}\nprecision: bf16\ndevice: cpu\n\
             batch_size: full\nrule: {{name: sgd, lr: 1}}"
        );
        sandbox.run(&format!("{index}/start"), &spec, &["stop.steps=0"]);
        sandbox.run(&format!("{index}/end"), &spec, &["stop.steps=1"]);
        arguments.push(format!("{index}:{network}"));
    }
    let findings = sandbox.python("autocast.py", &Vec::from_iter(arguments.iter().map(|a| &a[..])));
    for (index, case) in cases.iter().enumerate() {
        let [ours, theirs, between] =
            ["ours", "theirs", "between"].map(|key| findings[index][key].as_f64().unwrap());
        assert!(1e-4 < ours && ours < 2.0 * theirs, "{case:?}: {}", findings[index]);
        assert!(!case.3 || between < 0.1 * theirs, "{case:?}: {}", findings[index]);
    }
}

#[test]
fn a_run_resumes_exactly_and_keeps_and_scores_float32_weights() {
    let models = [
        "{family: resnet, blocks: [1, 1], width: 4}",
        "{family: densenet, blocks: [1, 1], growth: 2}",
        "[batch_norm, {residual: [{conv: {channels: 1, kernel: 1}}, batch_norm]}, {linear: 20}, \
         {residual: [layer_norm]}, layer_norm, relu, dropout, batch_norm, linear]",
        "{family: transformer, layers: 1, width: 8, heads: 2, dropout: 0.1}",
    ];
    for (model, rule) in models.into_iter().zip(["auto", "adgd", "sls", "adamw"]) {
        let sandbox = Sandbox::new();
        let spec = format!("{DIGITS}\nmodel: {model}\nrule: {rule}\nbatch_size: 16");
        let unbroken = sandbox.run("unbroken", &spec, &["stop.steps=6"]);
        let broken = sandbox.run("broken", &spec, &["stop.steps=3"]);
        sandbox.train(&["--resume", "broken", "--set", "stop.steps=6"]).expect(0, &[]);
        let weights = unbroken.bytes("model.safetensors");
        assert!(broken.bytes("model.safetensors") == weights, "{spec}");
        let tensors = SafeTensors::deserialize(&weights).unwrap().tensors();
        assert!(tensors.iter().all(|(_, one)| matches!(one.dtype(), Dtype::F32 | Dtype::I64)));

        let init = "init=unbroken/model.safetensors";
        let scored = sandbox.run("scored", &spec, &["precision=f32", init, "stop.steps=0"]);
        assert_eq!(scored.result("test_loss"), unbroken.result("test_loss"), "{spec}");
        let change = sandbox.train(&["--resume", "broken", "--set", "precision=f32"]);
        change.expect(2, &["`precision` has changed"]);
    }
}

#[test]
fn searches_and_curvature_estimates_get_as_far_as_in_float32() {
    let sandbox = Sandbox::new();
    let spec = format!(
        "{DIGITS}\nmodel: [{{linear: 32}}, tanh, linear]\nbatch_size: full\nweight_decay: 0.003\n\
         stop: {{steps: 150}}\nlog: {{every: 150}}"
    );
    let rules = ["adgd", "sls", "{name: nesterov, step_size: 0.5, line_search: true}"];
    for (index, rule) in rules.into_iter().enumerate() {
        let [full, mixed] = ["f32", "bf16"].map(|precision| {
            let changes = [format!("rule={rule}"), format!("precision={precision}")];
            sandbox.run(&format!("{index}{precision}"), &spec, &[&changes[0], &changes[1]])
        });
        assert_eq!(mixed.summary()["status"], "finished", "{rule}");
        let ratio = mixed.result("train_loss") / full.result("train_loss");
        assert!(ratio != 1.0 && ratio < 1.05, "{rule}: {ratio}");
    }
}

#[test]
fn what_cannot_work_in_bfloat16_is_refused_and_auto_avoids_it() {
    let sandbox = Sandbox::new();
    let spec = format!("{DIGITS}\nmodel: linear\nbatch_size: full\nstop: {{steps: 2}}");
    for (changes, said) in [
        (&["rule=lbfgs"][..], "Remove `precision`"),
        (&["rule=armijo"], "Remove `precision`"),
        (&["rule=tensor"], "Remove `precision`"),
        (&["rule=proximal_point"], "Remove `precision`"),
        (&["dtype=f64"], "`dtype` is f64"),
        (&["dtype=bfloat16"], "set `precision: bf16`"),
        (&["precision=fp16"], "bf16"),
        (&["model=null", "problem=logistic"], "only for a `model`"),
    ] {
        sandbox.try_run("refused", &spec, changes).expect(2, &[said]);
    }
    let said = sandbox.try_run("run", &spec, &[]).expect(0, &[]).stderr;
    let config = String::from_utf8(Run(sandbox.path("run")).bytes("config.yaml")).unwrap();
    assert!(config.contains("method: layerwise"), "{config}");

    let findings = sandbox.train(&["doctor"]).expect(0, &[]).stdout;
    let is_slower = findings.contains("bf16 on CPU:  doesn't pay");
    assert_eq!(said.contains("slower than f32"), is_slower, "{said}{findings}");
    if let Ok(about) = std::fs::read_to_string("/proc/cpuinfo") {
        assert_eq!(is_slower, !about.contains("bf16"), "{findings}");
    }
}

#[test]
fn spelling_the_default_out_is_the_same_run() {
    let sandbox = Sandbox::new();
    sandbox.run("run", "data: digits\nmodel: linear\nstop: {steps: 1}", &[]);
    let resume = |change| sandbox.train(&["--resume", "run", "--set", change]);
    resume("precision=float32").expect(0, &[]);
    resume("precision=bf16").expect(2, &["`precision` has changed"]);
}

#[test]
fn a_stored_run_goes_on_as_a_fresh_one_does() {
    let sandbox = Sandbox::with_copy_of("tests/fixtures/format-1-bf16");
    let config = String::from_utf8(Run(sandbox.path("run")).bytes("config.yaml")).unwrap();
    sandbox.train(&["--resume", "run", "--set", "stop.steps=8"]).expect(0, &["at step 4"]);
    let fresh = sandbox.run("fresh", &config, &["stop.steps=8"]);
    // Another processor may have rounded the stored steps differently.
    let ratio = Run(sandbox.path("run")).result("train_loss") / fresh.result("train_loss");
    assert!((ratio - 1.0).abs() < 0.01, "{ratio}");
}

//! Published models. The fixtures are tiny ones, which transformers drew at random and saved.

use std::fs;
use std::io::Write;

use serde_json::Value as Json;

use crate::sandbox::{Exit, Run, Sandbox, TRAIN};

const PHOTOS: &str = "data: {name: image_folder, path: photos, validation: 0.25}";

pub fn with_models() -> Sandbox {
    let sandbox = Sandbox::with_copy_of("tests/fixtures/published");
    sandbox.write_photos("photos", 30, 70);
    sandbox
}

#[track_caller]
fn assert_agree(gaps: &Json, models: usize) {
    assert_eq!(gaps.as_object().unwrap().len(), models);
    for (model, gaps) in gaps.as_object().unwrap() {
        let gap = |key: &str| gaps[key].as_f64().unwrap();
        assert!(
            ["outputs", "other_size", "stepped"].iter().all(|key| gap(key) < 1e-4),
            "{model}: {gaps}"
        );
        // Resizing rounds a pixel differently here and there.
        assert!(gap("photos") < 0.02 && gap("step_moved") > 0.01, "{model}: {gaps}");
    }
}

#[test]
fn each_family_gives_transformers_outputs_and_gradients() {
    let sandbox = Sandbox::with_copy_of("tests/fixtures/published");
    let arguments = [TRAIN, "resnet_basic", "resnet_bottleneck", "vit", "dinov2"];
    assert_agree(&sandbox.python("check_published.py", &arguments), 4);
}

#[test]
fn real_weights_from_the_hub_give_timms_outputs() {
    const MODEL: &str = "timm/resnet18.a1_in1k";
    let sandbox = Sandbox::new();
    let is_for_the_network = |name: &str| {
        let name = name.to_uppercase();
        name.starts_with("HF_") || name.starts_with("SSL_") || name.ends_with("_PROXY")
    };
    sandbox.write(
        "spec.yaml",
        format!("data: digits\nmodel: {{pretrained: {MODEL}}}\nstop: {{steps: 0}}"),
    );
    let mut fetch = sandbox.command(TRAIN);
    fetch.envs(std::env::vars().filter(|(name, _)| is_for_the_network(name)));
    fetch.env_remove("AUTOSTEP_OFFLINE").env("HF_HUB_CACHE", sandbox.path("hub"));
    let fetched = Exit::from(
        fetch.args(["--config", "spec.yaml", "--set", "data.test_limit=2"]).output().unwrap(),
    );
    if ["cannot download", "forbids downloading", "the hub has no"]
        .iter()
        .any(|sign| fetched.stderr.contains(sign))
    {
        // Not `eprintln!`, which the harness would hide.
        return writeln!(
            std::io::stderr(),
            "skipped: the test of {MODEL}, which can't be downloaded"
        )
        .unwrap();
    }
    fetched.expect(0, &["downloading"]);
    // timm too must find it in the cache that we filled.
    let mut compare = sandbox.python_command("check_published.py", &[TRAIN, MODEL]);
    let compared = Exit::from(
        compare
            .env("HF_HUB_CACHE", sandbox.path("hub"))
            .env("HF_HUB_OFFLINE", "1")
            .output()
            .unwrap(),
    );
    assert_agree(&serde_json::from_str(&compared.expect(0, &[]).stdout).unwrap(), 1);
}

#[test]
fn a_run_resumes_exactly_and_predicts_once_the_model_is_gone() {
    let sandbox = with_models();
    let cases = [
        ("resnet_bottleneck", &["data.augment=true", "data.cache=true"][..]),
        (
            "resnet_basic",
            &[
                "freeze=[resnet.embedder, '*stages.0']",
                "linear_start=true",
                "rule=adgd",
                "test_flips=true",
            ],
        ),
        ("vit", &["ensemble=2", "rule=muon", "rule.lr=0.01", "freeze='*layer.0'"]),
        ("dinov2", &["freeze=['!classifier', '!*layer.11']", "precision=bf16", "data.channels=1"]),
    ];
    for (model, changes) in cases {
        let spec =
            format!("{PHOTOS}\nmodel: {{pretrained: {model}}}\nbatch_size: 5\nlog: {{every: 1}}");
        let whole =
            sandbox.run(&format!("whole_{model}"), &spec, &[changes, &["stop.steps=6"]].concat());
        let out = &format!("broken_{model}");
        let broken = sandbox.run(out, &spec, &[changes, &["stop.steps=2"]].concat());
        fs::remove_dir_all(sandbox.path(model)).unwrap();
        sandbox
            .train(&["--resume", out, "--set", "stop.steps=6"])
            .expect(0, &["resuming at step 2"]);
        assert!(broken.tensors() == whole.tensors(), "{model}");
        assert_eq!(sandbox.eval(&[out])["test_loss"], whole.summary()["test_loss"], "{model}");
        assert_eq!(sandbox.predict(out, "photos").len(), 31);
    }
}

#[test]
fn frozen_layers_that_are_computed_once_give_the_steps_of_the_whole_network() {
    let sandbox = with_models();
    let spec = format!("{PHOTOS}\nmodel: {{pretrained: vit}}\ndtype: f64\nstop: {{steps: 3}}");
    let start = sandbox.run("start", &spec, &["stop.steps=0"]).tensors();
    // One exact gradient, and rules that take them from parts of a batch, twice, or with curvature.
    for rule in ["{name: sgd, lr: 0.5}", "armijo_batch", "{name: tensor, eta: 0.1}"] {
        let common = [&format!("rule={rule}")[..], "batch_size=full", "micro_batch=7"];
        let kept = sandbox.run(
            &format!("kept {rule}"),
            &spec,
            &[&common[..], &["freeze=[vit.embeddings, '*layer.0']"]].concat(),
        );
        assert!(kept.result("train_loss") < 1.2, "{rule}");
        for (name, value) in kept.tensors() {
            let is_frozen = name.contains("embeddings") || name.contains("layer.0");
            assert_eq!(value == start[&name], is_frozen, "{name}");
        }
        // Predicting keeps nothing, and so computes every layer.
        let in_full =
            sandbox.eval(&[&format!("kept {rule}"), "--input", "photos"])["loss"].as_f64().unwrap();
        let parts = [("train_loss", 18.0), ("validation_loss", 6.0), ("test_loss", 6.0)];
        let by_parts: f64 =
            parts.iter().map(|(key, images)| kept.result(key) * images / 30.0).sum();
        assert!((in_full - by_parts).abs() < 1e-9, "{rule}: {in_full}, {by_parts}");
    }
}

#[test]
fn model_auto_starts_photos_from_published_weights_or_says_why_not() {
    let sandbox = with_models();
    let spec = "data: {name: image_folder, path: photos}\nstop: {steps: 2}";
    sandbox
        .try_run("scratch", spec, &[])
        .expect(0, &["from scratch", "AUTOSTEP_OFFLINE forbids", "model: {layers: [{conv"]);

    let (cached, commit) =
        (".cache/huggingface/hub/models--facebook--dinov2-small", "a".repeat(40));
    sandbox.write(&format!("{cached}/refs/main"), &commit);
    fs::create_dir(sandbox.path(&format!("{cached}/snapshots"))).unwrap();
    fs::rename(sandbox.path("dinov2"), sandbox.path(&format!("{cached}/snapshots/{commit}")))
        .unwrap();
    let said = [
        "pretrained: facebook/dinov2-small",
        "Apache 2.0",
        "linear_start: true",
        "data.augment: auto",
    ];
    sandbox.try_run("run", spec, &["data.size=70"]).expect(0, &said);
    let run = Run(sandbox.path("run"));
    // The classes differ in colour, which even random features show.
    assert!(run.rows()[0]["test/accuracy"] == 1.0 && run.result("test_accuracy") == 1.0);
    assert!(String::from_utf8(run.bytes("config.yaml")).unwrap().contains(&commit));
    let again = sandbox.train(&["--config", "run/config.yaml", "--out", "again"]).expect(0, &[]);
    assert!(
        !again.stderr.contains("picked") && Run(sandbox.path("again")).tensors() == run.tensors()
    );
    sandbox.try_run("small", spec, &["data.size=16"]).expect(0, &["family: resnet"]);
}

#[test]
fn what_would_be_computed_wrongly_is_refused_by_name() {
    let sandbox = with_models();
    let spec = format!("{PHOTOS}\nmodel: {{pretrained: vit}}");
    let config = fs::read_to_string(sandbox.path("vit/config.json")).unwrap();
    for (from, to, parts) in [
        (
            "\"model_type\": \"vit\"",
            "\"model_type\": \"swin\"",
            &["spec.yaml, line 2", "`swin`", "dinov2"][..],
        ),
        (
            "\"model_type\": \"vit\"",
            "\"architecture\": \"resnet50d\"",
            &["`resnet50d`", "resnet18"],
        ),
        ("\"gelu\"", "\"quick_gelu\"", &["hidden_act", "quick_gelu"]),
        (
            "\"num_attention_heads\": 2",
            "\"num_attention_heads\": 0",
            &["`num_attention_heads` is out of range"],
        ),
        ("\"hidden_size\": 8", "\"hidden_size\": \"wide\"", &["`hidden_size`", "wide"]),
        ("\"num_hidden_layers\": 2", "\"num_hidden_layers\": 1", &["not in the model", "layer.1"]),
        ("\"qkv_bias\": false", "\"qkv_bias\": true", &["missing", "query.bias"]),
        ("{", "<html>", &["is not JSON"]),
    ] {
        assert!(config.contains(from), "{from}");
        sandbox.write("vit/config.json", config.replacen(from, to, 1));
        sandbox.try_run("run", &spec, &[]).expect(2, parts);
    }
    sandbox.write("vit/config.json", config);
    sandbox.write("table.csv", "x,y\n1,a\n2,b\n4,a\n3,b\n7,a\n");
    for (changes, parts) in [
        (&["model.pretrained=true"][..], &["timm/resnet50", "`init`"][..]),
        (&["model.pretrained=vit/model.safetensors"], &["no folder"]),
        (&["model=timm/resnet50.a1_in1k"], &["{pretrained: timm/resnet50.a1_in1k}"]),
        (&["data={name: table, path: table.csv, target: y}"], &["takes grey or colour images"]),
        (&["data.size=3"], &["smaller than its patches"]),
        (&["data.resize=stretch", "data.crop_pct=0.9"], &["crops nothing"]),
        (&["data.crop_scale=[0.9, 0.5]"], &["data.crop_scale"]),
        (&["data.crop_scale=0.5", "data.augment=light"], &["data.crop_scale", "only shifts"]),
        (&["linear_start=true", "freeze=classifier"], &["frozen head"]),
    ] {
        sandbox.try_run("run", &spec, changes).expect(2, parts);
    }
    fs::rename(sandbox.path("vit/model.safetensors"), sandbox.path("vit/pytorch_model.bin"))
        .unwrap();
    sandbox.try_run("run", &spec, &[]).expect(2, &["has no model.safetensors"]);
    assert!(!sandbox.path("run").exists());
}

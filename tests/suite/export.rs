//! `train export`, against ONNX's checker and ONNX Runtime.

use serde_json::{Value as Json, json};

use crate::published::with_models;
use crate::pytorch::EVERY_LAYER;
use crate::sandbox::{Run, Sandbox, TRAIN, repository, tiny_data};

/// So that the weights and BatchNorm's statistics are no longer those of the start.
const BRIEFLY: &str = "rule: {name: adam, lr: 0.01}\nbatch_size: 8\nstop: {steps: 6}";

/// Holds each run's file to `train predict`, and gives the files' metadata by run.
#[track_caller]
pub fn assert_exported_alike(sandbox: &Sandbox, runs: &[impl AsRef<str>]) -> Json {
    let arguments = Vec::from_iter([TRAIN].into_iter().chain(runs.iter().map(AsRef::as_ref)));
    let findings = sandbox.python("check_onnx.py", &arguments);
    for run in runs.iter().map(AsRef::as_ref) {
        let found = &findings[run];
        // Resizing may round a pixel the other way.
        let is_near = found["resized_gap"].as_f64().is_none_or(|gap| gap < 1e-2);
        assert!(
            found["gap"].as_f64().unwrap() < 1e-4 && is_near && found["differing"] == 0,
            "{run}: {found}"
        );
    }
    findings
}

/// Trains each case, which is a name, `data` and further lines of its spec.
#[track_caller]
fn assert_all_export(sandbox: &Sandbox, cases: &[(&str, &str, &str)]) -> Json {
    for (name, data, rest) in cases {
        let rule = if rest.contains("problem") { "stop: {steps: 6}" } else { BRIEFLY };
        sandbox.run(&format!("runs/{name}"), &format!("data: {data}\n{rest}\n{rule}"), &[]);
    }
    let runs = Vec::from_iter(cases.iter().map(|(name, ..)| format!("runs/{name}")));
    assert_exported_alike(sandbox, &runs)
}

fn with_files() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.python("write_for_export.py", &[]);
    sandbox
}

fn table(target: &str, more: &str) -> String {
    format!("{{name: table, path: table.csv, target: {target}, categorical: [code], {more}}}")
}

#[test]
fn tables_with_empty_cells_and_unseen_or_respelled_categories() {
    let sandbox = with_files();
    let mlp = "model: [{linear: 16}, silu, {dropout: 0.1}, linear]";
    let alone =
        "ignore: ['', opens, 'area \"m²\"', label, prediction, weighs, word, code, respelled]";
    let found = assert_all_export(
        &sandbox,
        &[
            (
                "classes",
                &table("respelled", "flag_empty: true"),
                &format!("{mlp}\nbins: 4\nensemble: 3"),
            ),
            ("first_release", &table("respelled", "reader_version: 1, ignore: ['', opens]"), mlp),
            (
                "values",
                &table("price", ""),
                "model: [batch_norm, {linear: 9}, gelu, linear]\nbins: 3",
            ),
            ("float64", &table("price", "standardize: false"), "model: linear\ndtype: f64"),
            (
                "one_column",
                &format!("{{name: table, path: table.csv, target: price, {alone}}}"),
                mlp,
            ),
            (
                "tokens",
                "{name: table, path: pixels.csv, target: y}",
                "model: [{embedding: 2}, flatten, linear]",
            ),
            ("logistic", &table("label", ""), "problem: logistic"),
            ("least_squares", &table("price", ""), "problem: least_squares"),
            (
                "pixels",
                "{name: table, path: pixels.csv, target: y, shape: [6, 8]}",
                "model: [{conv: 2}, linear]",
            ),
        ],
    );
    let names = |run: &str, ports: &str| {
        json!(Vec::from_iter(
            found[run][ports].as_array().unwrap().iter().map(|port| &port["name"])
        ))
    };
    let columns = ["unnamed", "opens", "area \"m²\"", "label", "prediction", "weighs", "word"];
    assert_eq!(
        names("runs/classes", "inputs"),
        json!([&columns[..], &["code", "shop", "price"]].concat())
    );
    assert_eq!(names("runs/classes", "outputs"), json!(["label_", "probabilities"]));
    assert_eq!(names("runs/one_column", "outputs"), json!(["prediction"]));
    for (run, score) in [("runs/classes", "test_accuracy"), ("runs/values", "test_rmse")] {
        assert_eq!(found[run][score], Run(sandbox.path(run)).result(score));
    }
}

/// pandas hands ONNX Runtime an empty cell as `nan`.
#[test]
fn a_mark_of_no_value_is_the_empty_category_unless_it_is_one_itself() {
    let sandbox = Sandbox::new();
    sandbox.write("rows.csv", format!("pool,y\n{}", ",1.5\nNA,2.5\nyes,3.5\n".repeat(9)));
    sandbox.write("new.csv", "pool,y\n,0\nnan,0\nNone,0\nNA,0\nno,0\n");
    let spec =
        format!("data: {{name: table, path: rows.csv, target: y}}\nmodel: linear\n{BRIEFLY}");
    for (version, wanted) in [("2", [0, 1, 1, 3, 1]), ("3", [0, 0, 0, 3, 4])] {
        sandbox.run(version, &spec, &[&format!("data.reader_version={version}")]);
        let rows = &sandbox.predict(version, "new.csv")[1..];
        let first_alike = |row: &Vec<String>| rows.iter().position(|other| other[1] == row[1]);
        assert_eq!(Vec::from_iter(rows.iter().filter_map(first_alike)), wanted);
    }
}

#[test]
fn arrays_in_their_files_layout_tokens_and_text() {
    let sandbox = with_files();
    sandbox.write("words.txt", &include_bytes!("../../LICENSE-APACHE")[..1500]);
    let npz = |name: &str, more: &str| format!("{{name: npz, path: {name}.npz, {more}}}");
    let (conv, text) =
        ("model: [{conv: 2}, tanh, linear]", "{name: text, path: words.txt, context: 8}");
    let transformer = "model: {family: transformer, layers: 2, width: 12, heads: 3}";
    let found = assert_all_export(
        &sandbox,
        &[
            ("single", &npz("single", ""), "model: linear\nbins: 3"),
            ("flat", &npz("rows", "shape: [6, 8, 1]"), conv),
            ("grey", &npz("grey", ""), conv),
            ("first", &npz("first", ""), conv),
            ("last", &npz("last", ""), &format!("{conv}\ndtype: f64")),
            ("cube", &npz("cube", "channels: last"), conv),
            ("sequences", &npz("grey", "sequences: true"), transformer),
            ("tokens", &npz("tokens", ""), transformer),
            ("embedded", &npz("tokens", ""), "model: [{embedding: 4}, flatten, linear]"),
            ("libsvm", &tiny_data()["data: ".len()..], "model: mlp_sigmoid"),
            ("text", text, transformer),
            ("bigrams", text, "model: [{embedding: 6}, layer_norm, relu, linear]"),
        ],
    );
    for (run, shape) in [("single", json!(["batch"])), ("last", json!(["batch", 6, 8, 3]))] {
        assert_eq!(found[format!("runs/{run}")]["inputs"][0]["shape"], shape);
    }
    // Its shape is the same with the channels first, and only the spec tells.
    let again = sandbox.run(
        "again",
        &format!("data: {}\n{conv}\n{BRIEFLY}", npz("cube", "channels: last, test_path: cube.npz")),
        &[],
    );
    let loss = sandbox.eval(&["again", "--input", "cube.npz"])["loss"].as_f64().unwrap();
    assert!((loss - again.result("test_loss")).abs() < 1e-6);
}

#[test]
fn every_layer_on_images_of_any_size_and_colour_mode() {
    let sandbox = with_files();
    sandbox.write_photos("photos", 24, 40);
    let photos = |more: &str| format!("{{name: image_folder, path: photos, {more}}}");
    let pools = "model: [{conv: 3}, layer_norm, {avg_pool: {kernel: 3, stride: 2, padding: 1}}, sigmoid, linear]";
    assert_all_export(
        &sandbox,
        &[
            ("every_layer", &photos("size: 32"), &format!("model: {EVERY_LAYER}")),
            ("pools", &photos("size: [12, 20], channels: 1, crop_pct: 0.8"), pools),
            (
                "resnet",
                &photos("size: 24, resize: crop, interpolation: bicubic"),
                "model: {family: resnet, blocks: [1, 1], width: 4, stem: imagenet}\nensemble: 2\ntest_flips: true",
            ),
            (
                "densenet",
                &photos("size: [16, 8]"),
                "model: {family: densenet, blocks: [2, 1], growth: 4}\ntest_flips: true",
            ),
            (
                "patches",
                &photos("size: 16"),
                "model: {family: transformer, layers: 1, width: 8, heads: 2}",
            ),
            ("digits", "digits", "model: mlp"),
            (
                "deep",
                "{name: image_folder, path: scans, size: 12, channels: 1, interpolation: bicubic}",
                pools,
            ),
        ],
    );
}

#[test]
fn each_published_family() {
    let sandbox = with_models();
    let photos = "{name: image_folder, path: photos}";
    assert_all_export(
        &sandbox,
        &[
            ("resnet_basic", "{name: digits, test_limit: 8}", "model: {pretrained: resnet_basic}"),
            (
                "resnet_bottleneck",
                photos,
                "model: {pretrained: resnet_bottleneck}\nfreeze: [resnet.embedder]",
            ),
            ("vit", photos, "model: {pretrained: vit}"),
            (
                "dinov2",
                "{name: image_folder, path: photos, size: [42, 70]}",
                "model: {pretrained: dinov2}",
            ),
        ],
    );
}

#[test]
fn stored_runs_export_or_are_refused_by_name() {
    let sandbox = Sandbox::with_copy_of("tests/fixtures/format-1-own-data");
    let names = sandbox.path("runs").read_dir().unwrap().map(|run| run.unwrap().file_name());
    let runs = names.map(|name| format!("runs/{}", name.display()));
    let (refused, mut runs): (Vec<_>, Vec<_>) =
        runs.partition(|run| run.contains("script") || run.contains("sentences"));
    for run in refused {
        let why =
            if run.contains("script") { "is TorchScript" } else { "column `note` is free text" };
        sandbox.train(&["export", &run]).expect(2, &[&run, why, "train predict"]);
        assert!(!sandbox.path("model.onnx").exists());
    }
    let others =
        ["/gd", "/network_auto", "-added/network_muon", "-best/images", "-best/table", "-bf16/run"];
    let path = |run| repository(&format!("tests/fixtures/format-1{run}")).display().to_string();
    runs.extend(others.map(path));
    assert!(runs.len() >= 33);
    assert_exported_alike(&sandbox, &runs);
}

#[test]
fn a_file_is_replaced_only_if_it_is_ours_and_claims_only_its_own_score() {
    let sandbox = Sandbox::new();
    let spec =
        "data: {name: digits, train_limit: 16}\nmodel: linear\ncheckpoint: {snapshot_every: 1}";
    sandbox.run("run", &format!("{spec}\n{BRIEFLY}"), &[]);
    for (weights, is_scored) in [("run", true), ("run/model_epoch_1.safetensors", false)] {
        sandbox.train(&["export", weights]).expect(0, &["wrote model.onnx"]);
        let file = Run(sandbox.path("")).bytes("model.onnx");
        assert_eq!(String::from_utf8_lossy(&file).contains("test_accuracy"), is_scored);
    }
    sandbox.write("model.onnx", "theirs");
    for (out, why) in [
        ("model.onnx", "not known to be our own"),
        ("run/model.safetensors", "End its name in .onnx"),
        ("nowhere/model.onnx", "doesn't exist"),
    ] {
        sandbox.train(&["export", "run", "--out", out]).expect(2, &[why]);
    }
    assert_eq!(Run(sandbox.path("")).bytes("model.onnx"), b"theirs");
}

//! `model: auto`, and its parts `bins`, `ensemble` and `data.flag_empty`.

use serde_json::{Value as Json, json};

use crate::export::assert_exported_alike;
use crate::flats::{DATA, coin, is_dear, price, with_flats};
use crate::own_model::with_exports;
use crate::sandbox::{Run, Sandbox, tiny_data};
use crate::sweep::sweep;
use crate::torchscript::Scripts;

fn config(run: &Run) -> Json {
    serde_yaml::from_slice(&run.bytes("config.yaml")).unwrap()
}

#[test]
fn a_table_alone_gives_a_good_model_that_its_config_repeats_and_that_exports() {
    let sandbox = with_flats(400, price);
    sandbox
        .try_run("run", DATA, &[])
        .expect(0, &["model auto picked", "ensemble: 10", "and flagged"]);
    let run = Run(sandbox.path("run"));
    let picked = config(&run);
    assert_eq!([&picked["keep"], &picked["data"]["validation"]], [&json!("best"), &json!(0.1)]);
    // The noise in the price has a deviation of 9.2, and a linear model is left with over 20.
    assert!(run.result("test_rmse") < 11.5, "{}", run.summary());
    assert_exported_alike(&sandbox, &["run"]);

    let again =
        sandbox.train(&["--config", "run/config.yaml", "--out", "again", "--set", "stop.steps=9"]);
    assert!(!again.expect(0, &[]).stderr.contains("picked"));
    sandbox.train(&["--resume", "again", "--set", "stop.steps=null"]).expect(0, &[]);
    assert!(Run(sandbox.path("again")).tensors() == run.tensors());

    let sandbox = with_flats(200, is_dear);
    sandbox.run("run", DATA, &["stop.steps=20", "model=auto", "ensemble=1"]);
    assert_exported_alike(&sandbox, &["run"]);
}

#[test]
fn images_of_any_size_get_a_resnet_that_exports() {
    for (side, stem, stages) in [("6", "cifar", 3), ("21", "pooled", 3), ("100", "imagenet", 4)] {
        let sandbox = Sandbox::new();
        sandbox.python("write_arrows.py", &[side, "20"]);
        let picked = config(&sandbox.run(
            "run",
            "data: {name: npz, path: arrows.npz}\nstop: {steps: 2}",
            &[],
        ));
        assert_eq!([&picked["model"]["stem"], &picked["data"]["augment"]], [stem, "auto"]);
        assert_eq!(picked["model"]["blocks"].as_array().unwrap().len(), stages);
        assert_exported_alike(&sandbox, &["run"]);
    }
}

#[test]
fn images_of_cifars_size_get_a_list_of_layers_unless_the_spec_names_a_resnets() {
    let sandbox = Sandbox::new();
    sandbox.python("write_arrows.py", &["32", "20"]);
    let spec = "data: {name: npz, path: arrows.npz}\nstop: {steps: 2}";
    for (run, change, is_resnet) in [
        ("plain", "seed=0", false),
        ("frozen", "freeze=conv1", true),
        ("after_plain", "init=plain/model.safetensors", false),
        ("after_frozen", "init=frozen/model.safetensors", true),
    ] {
        let picked = config(&sandbox.run(run, spec, &[change]));
        assert_eq!(picked["model"]["family"] == "resnet", is_resnet, "{run}");
    }
    assert_exported_alike(&sandbox, &["plain"]);
}

#[test]
fn every_other_kind_of_data_gets_a_network_or_a_reason() {
    let sandbox = Scripts::new().sandbox;
    sandbox.write(
        "wide",
        String::from_iter((0..20).map(|row| format!("{} {}:1 60000:1\n", row % 2, 1 + row % 2))),
    );
    for (out, data, model) in [
        ("libsvm", &tiny_data()[..], "silu"),
        ("words", "data: {name: libsvm, path: wide}", "linear"),
        ("generated", "data: gaussian", "silu"),
        ("sequences", "data: {name: npz, path: series.npz, sequences: true}", "transformer"),
        (
            "text",
            "data: {name: paradise_lost, context: 8, train_limit: 100, test_limit: 9}",
            "tiny_gpt",
        ),
    ] {
        let picked = config(&sandbox.run(out, data, &["stop.steps=2"]))["model"].to_string();
        assert!(picked.contains(model) && picked.contains("silu") == (model == "silu"), "{picked}");
        sandbox.train(&["--resume", out, "--set", "stop.steps=3"]).expect(0, &["at step 2"]);
    }
    sandbox.try_run("a", "data: low_rank", &[]).expect(2, &["ratings need a `problem`"]);
    sandbox
        .try_run("b", "data: digits\nmodel: auto", &["model.width=3"])
        .expect(2, &["auto has no options"]);
    sandbox.write("spec.yaml", "data: cifar100");
    let checked =
        sandbox.train(&["--config", "spec.yaml", "--dry-run"]).expect(0, &["not on this machine"]);
    assert!(checked.stdout.contains("model: auto"));
}

#[test]
fn what_the_spec_says_wins_and_sweeps_find_their_runs_again() {
    let sandbox = with_flats(60, price);
    let own = ["stop.steps=3", "bins=0", "ensemble=1", "data.validation=0", "batch_size=7"];
    let run = sandbox.run("own", DATA, &own);
    let picked = config(&run);
    assert_eq!(
        [&picked["keep"], &picked["stop"]["patience"], &picked["stop"]["epochs"]],
        [&Json::Null; 3]
    );
    assert_eq!((run.result("grad_samples"), run.tensors().len()), (21.0, 6));
    assert!(run.json("preprocessing.json")["input"]["bins"].is_null());
    for done in ["0 are already done", "2 are already done"] {
        sweep(&sandbox, DATA, "--out out --set stop.steps=2 --grid bins=0,4").expect(0, &[done]);
    }
    sandbox.write("models/auto.yaml", "[linear]");
    assert_eq!(sandbox.run("file", DATA, &["model=auto"]).tensors().len(), 2);
}

#[test]
fn each_member_is_validated_on_rows_that_it_never_trained_on() {
    // Nothing but memory predicts these labels, and the networks learn them by heart.
    let sandbox = with_flats(90, coin);
    let spec = format!(
        "{DATA}\nmodel: [{{linear: 100}}, relu, linear]\nbins: 40\nensemble: 3\nbatch_size: 30\nstop: {{steps: 250}}"
    );
    let run = sandbox.run("run", &spec, &["data.validation=0.34", "log.test_every=200"]);
    assert!(
        run.result("train_loss") < 0.05 && run.result("validation_accuracy") < 0.7,
        "{}",
        run.summary()
    );
    let rows = run.json("scores_by_class.json")["validation"]["classes"].clone();
    assert_eq!(rows[0]["samples"].as_u64().unwrap() + rows[1]["samples"].as_u64().unwrap(), 90);
    // Two members of the three know each row.
    assert!(sandbox.eval(&["run", "--input", "train.csv"])["accuracy"].as_f64().unwrap() > 0.85);
}

#[test]
fn an_ensemble_takes_any_network_and_bins_only_rows() {
    let sandbox = with_exports();
    let images = "data: {name: npz, path: digits.npz, train_limit: 60, validation: 0.2}\nstop: {steps: 6}\nkeep: best";
    for (out, model) in [("odd", "model=odd.pt"), ("cnn", "model=[{conv: 2}, batch_norm, linear]")]
    {
        let run = sandbox.run(out, images, &[model, "ensemble=2", "batch_size=16"]);
        assert_eq!(sandbox.eval(&[out])["test_loss"], run.summary()["test_loss"]);
        assert!(run.tensors().keys().all(|name| name.starts_with("0.") || name.starts_with("1.")));
    }
    sandbox.try_run("a", images, &["model=mlp", "bins=4"]).expect(2, &["bins", "is for rows"]);
    sandbox
        .try_run("b", "data: paradise_lost\nmodel: tiny_gpt\nensemble: 2", &[])
        .expect(2, &["not text"]);
    sandbox.try_run("c", "problem: quadratic\nensemble: 2", &[]).expect(2, &["only for a `model`"]);
}

#[test]
fn a_linear_start_is_scikit_learns_linear_model() {
    let band = |price: f64| ((price / 90.0) as u8).to_string();
    let cases: [(&dyn Fn(f64) -> String, _); 2] = [(&price, 1e-6), (&band, 5e-3)];
    for (y, tolerance) in cases {
        let sandbox = with_flats(200, y);
        let spec = format!(
            "{DATA}\nmodel: [{{linear: 12}}, silu, dropout, {{linear: 9}}, gelu, linear]\nlinear_start: true\nbins: 5\ndtype: f64"
        );
        let run = sandbox.run("run", &spec, &["stop.steps=0", "data.ignore=[city, floor]"]);
        let theirs = sandbox.python("linear_model.py", &["train.csv", "test.csv"]);
        let score = run.summary()["test_rmse"].as_f64().unwrap_or(run.result("test_loss"));
        assert!((score / theirs.as_f64().unwrap() - 1.0).abs() < tolerance, "{score}, {theirs}");
        sandbox
            .try_run("a", &spec, &["model=mlp_sigmoid"])
            .expect(2, &["linear_start", "relu, silu"]);
        sandbox
            .try_run("b", &spec, &["model=[{linear: 2}, relu, linear]"])
            .expect(2, &["Widen them"]);
    }
}

#[test]
fn damaged_bins_are_refused() {
    let sandbox = with_flats(30, price);
    let mut kept = sandbox.run("run", DATA, &["stop.steps=1"]).json("preprocessing.json");
    kept["input"]["bins"]["feature"][0] = 99.into();
    sandbox.write("run/preprocessing.json", kept.to_string());
    sandbox.train(&["predict", "run", "--input", "test.csv"]).expect(2, &["is damaged"]);
}

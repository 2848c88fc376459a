//! `keep: best`, `stop.patience` and `data.augment: auto`.

use serde_json::Value as Json;

use crate::flats::{DATA, coin, price, with_flats};
use crate::sandbox::{Run, Sandbox, tiny_data};

/// It overfits within a few epochs of 4 steps.
const DIGITS: &str = "data: {name: digits, train_limit: 80, test_limit: 50, validation: 0.4}\n\
    model: [{conv: 4}, batch_norm, relu, {dropout: 0.1}, linear]\nbatch_size: 12\nkeep: best\n\
    stop: {steps: 400, patience: 3}\nseed: 1";

fn scored(run: &Run) -> Vec<Json> {
    run.rows().into_iter().filter(|row| row["validation/loss"].is_number()).collect()
}

/// The index of the row with the best validation score, as the docs define it.
fn best(rows: &[Json]) -> usize {
    let beats = |row: &Json, best: &Json| {
        let gain = |tag: &str| Some(row[tag].as_f64()? - best[tag].as_f64()?);
        let fall = -gain("validation/loss").unwrap();
        gain("validation/accuracy").map_or(fall > 0.0, |rise| (rise, fall) > (0.0, 1e-3))
    };
    (0..rows.len()).fold(0, |best, at| if beats(&rows[at], &rows[best]) { at } else { best })
}

#[test]
fn the_export_is_that_of_a_run_stopped_at_the_best_validation_score() {
    let sandbox = with_flats(60, price);
    let table =
        format!("{DATA}\nmodel: mlp\nbatch_size: 8\nkeep: best\nstop: {{steps: 900, patience: 3}}");
    let problem = format!(
        "{}\nproblem: logistic\nrule: gd\nkeep: best\nstop: {{steps: 900, patience: 3}}",
        tiny_data()
    );
    let validation = "data.validation=0.4";
    for (name, spec) in [("digits", DIGITS), ("table", &table), ("problem", &problem)] {
        let run = sandbox.run(name, spec, &[validation]);
        let (rows, summary) = (scored(&run), run.summary());
        let kept = &rows[best(&rows)];
        assert_eq!(summary["reason"], "stop.patience", "{name}");
        assert_eq!((rows.len() - best(&rows), &summary["kept_step"]), (4, &kept["step"]), "{name}");

        let limit = format!("stop={{steps: {}}}", kept["step"]);
        let cut = sandbox.run(&format!("{name}_cut"), spec, &[validation, &limit, "keep=last"]);
        assert!(run.tensors() == cut.tensors(), "{name}");
        for key in ["train_loss", "validation_loss", "test_loss", "test_accuracy", "test_rmse"] {
            assert_eq!(summary[key], cut.summary()[key], "{name}: {key}");
        }
        assert_eq!(sandbox.eval(&[name])["validation_loss"], kept["validation/loss"], "{name}");
    }
}

#[test]
fn a_run_that_is_cut_anywhere_ends_as_the_unbroken_one() {
    let sandbox = Sandbox::new();
    for (name, change) in
        [("plain", "seed=1"), ("augmented", "data.augment=auto"), ("ensemble", "ensemble=2")]
    {
        let unbroken = sandbox.run(&format!("{name}_unbroken"), DIGITS, &[change]);
        let steps = unbroken.result("steps") as u64;
        let resumed = sandbox.run(name, DIGITS, &[change, "stop.steps=1"]);
        // Between scores and at them, and twice after the end.
        let mut cuts = Vec::from_iter((2..steps).step_by((steps as usize / 5) | 1));
        cuts.extend(unbroken.summary()["augmented_after_step"].as_u64());
        cuts.extend([unbroken.result("kept_step") as u64, steps - 1, 400, 400]);
        cuts.sort_unstable();
        for cut in cuts {
            sandbox
                .train(&["--resume", name, "--set", &format!("stop.steps={cut}")])
                .expect(0, &[]);
        }
        assert!(resumed.tensors() == unbroken.tensors(), "{name}");
        for key in
            ["reason", "steps", "kept_step", "augmented_after_step", "train_loss", "test_loss"]
        {
            assert_eq!(resumed.summary()[key], unbroken.summary()[key], "{name}: {key}");
        }
        assert_eq!(unbroken.summary()["augmented_after_step"].is_number(), name == "augmented");
    }
    let earlier = Run(sandbox.path("plain")).result("steps");
    sandbox.train(&["--resume", "plain", "--set", "stop.patience=5"]).expect(0, &[]);
    assert!(Run(sandbox.path("plain")).result("steps") >= earlier + 8.0);
    sandbox.train(&["--resume", "plain", "--set", "keep=last"]).expect(2, &["`keep` has changed"]);
}

#[test]
fn the_test_set_chooses_nothing() {
    let sandbox = with_flats(100, coin);
    let spec = format!("{DATA}\nmodel: mlp\nbatch_size: 16\nkeep: best\nstop: {{patience: 4}}");
    let [usual, leaked] = ["test.csv", "train.csv"].map(|test| {
        sandbox.run(&test[..4], &spec, &["data.validation=0.3", &format!("data.test_path={test}")])
    });
    assert!(usual.tensors() == leaked.tensors());
    sandbox.try_run("a", &spec, &[]).expect(2, &["spec.yaml", "keep", "Set data.validation"]);
    sandbox
        .try_run("b", &spec, &["keep=last"])
        .expect(2, &["stop.patience", "Set data.validation"]);
    sandbox.try_run("c", &spec, &["data.augment=auto"]).expect(2, &["data.augment", "for images"]);
    sandbox
        .try_run("d", DIGITS, &["data.augment=auto", "keep=last"])
        .expect(2, &["needs `keep: best`"]);
}

#[test]
fn augmentation_that_harms_is_tried_and_not_kept() {
    let sandbox = Sandbox::new();
    sandbox.python("write_arrows.py", &["8", "200"]);
    let spec = "data: {name: npz, path: arrows.npz, validation: 0.3, augment: auto}\nkeep: best\nbatch_size: 16\n\
        model: [{conv: 8}, relu, max_pool, {conv: 8}, relu, linear]\nstop: {epochs: 150, patience: 6}\nlog: {test_every: 3}";
    let said = sandbox.try_run("run", spec, &[]).expect(0, &["augmentation is tried"]).stdout;
    assert!(said.contains("augmentation didn't help"), "{said}");
    let run = Run(sandbox.path("run"));
    let limit = format!("stop={{steps: {}}}", run.result("kept_step"));
    assert!(run.tensors() == sandbox.run("never", spec, &["data.augment=false", &limit]).tensors());
    assert!(run.result("test_accuracy") > 0.85);
    assert!(run.curve("train/loss").last().unwrap() > &0.4, "flips make the classes alike");
}

#[test]
fn stored_runs_score_as_they_did_and_go_on_as_fresh_ones() {
    let sandbox = Sandbox::with_copy_of("tests/fixtures/format-1-best");
    let is_near = |a: &Json, b: f64| (a.as_f64().unwrap() - b).abs() < 1e-7;
    for (name, data) in [("table", "data.path=flats.csv"), ("images", "data.root=null")] {
        let run = Run(sandbox.path(name));
        let (then, kept) = (run.summary(), run.json("preprocessing.json"));
        assert!(is_near(
            &then["test_loss"],
            sandbox.eval(&[name, "--set", data])["test_loss"].as_f64().unwrap()
        ));
        let fresh = sandbox.run(
            "fresh",
            str::from_utf8(&run.bytes("config.yaml")).unwrap(),
            &[data, "stop.steps=60"],
        );
        sandbox
            .train(&["--resume", name, "--set", data, "--set", "stop.steps=60"])
            .expect(0, &["resuming at"]);
        assert!(run.result("steps") > then["steps"].as_f64().unwrap(), "{name}");
        for key in ["steps", "kept_step", "validation_loss", "test_loss"] {
            assert!(is_near(&fresh.summary()[key], run.result(key)), "{name}: {key}");
        }
        assert_eq!(run.json("preprocessing.json"), kept, "{name}");
        std::fs::remove_dir_all(fresh.0).unwrap();
    }
    assert_eq!(sandbox.predict("table", "flats.csv").len(), 41);
}

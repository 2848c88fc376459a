//! Stored runs on users' files. Those named `v2_` and `v3_` are of that `reader_version`, and the
//! others of the first release. `answers` has what was printed for each when it was stored.

use std::fs;

use serde_json::Value as Json;

use crate::sandbox::{Run, Sandbox, repository};

/// The fixtures, with their specs pointed at the sandbox's copy of the data.
fn stored() -> Sandbox {
    let sandbox = Sandbox::with_copy_of("tests/fixtures/format-1-own-data");
    for run in ["runs", "sweep"].iter().flat_map(|runs| sandbox.path(runs).read_dir().unwrap()) {
        let config = run.unwrap().path().join("config.yaml");
        if let Ok(text) = fs::read_to_string(&config) {
            let here = sandbox.path("").display().to_string();
            // The folder has its own copies of the files that `model` and `init` name.
            let (data, rest) = text.split_at(text.find("\nmodel:").unwrap_or(text.len()));
            fs::write(config, data.replace("/tmp/stored/", &here) + rest).unwrap();
        }
    }
    sandbox
}

/// Another processor may round differently, and the eighth decimal of a probability with it.
#[track_caller]
fn assert_alike(now: &str, then: &str) {
    let words = |text: &str| Vec::from_iter(text.split([',', ':', '}', '\n']).map(String::from));
    assert_eq!(words(now).len(), words(then).len(), "{now}\n{then}");
    for (new, old) in words(now).iter().zip(words(then)) {
        let numbers = new.parse::<f64>().ok().zip(old.parse::<f64>().ok());
        let is_close = numbers.is_some_and(|(new, old)| (new - old).abs() < 2e-8);
        assert!(is_close || *new == old, "{now}\n{then}");
    }
}

#[test]
fn they_score_predict_and_resume_as_they_did() {
    let sandbox = stored();
    let runs = Vec::from_iter(sandbox.path("runs").read_dir().unwrap());
    assert!(runs.len() >= 35);
    for name in runs.into_iter().map(|run| run.unwrap().file_name().into_string().unwrap()) {
        let (answers, run) = (Run(sandbox.path("answers")), format!("runs/{name}"));
        let then = answers.json(&format!("{name}.json"));
        let input = then["input"].as_str().unwrap();
        let check = |mut now: Json, key: &str| {
            // Later releases give further scores.
            now.as_object_mut().unwrap().retain(|score, _| then[key].get(score).is_some());
            assert_alike(&now.to_string(), &then[key].to_string());
        };
        check(sandbox.eval(&[&run]), "eval");
        check(sandbox.eval(&[&run, "--input", input]), "eval_input");
        let predicted = sandbox.train(&["predict", &run, "--input", input]).expect(0, &[]).stdout;
        assert_alike(&predicted, str::from_utf8(&answers.bytes(&format!("{name}.csv"))).unwrap());

        let preprocessing = Run(sandbox.path(&run)).json("preprocessing.json");
        for limit in ["stop.steps=6", "stop.steps=8"] {
            sandbox.train(&["--resume", &run, "--set", limit]).expect(0, &["resuming at"]);
        }
        check(sandbox.eval(&[&run]), "eval_at_step_8");
        // `v3_postponed` has yet to score and log its first step.
        let steps = Run(sandbox.path(&run)).curve("step");
        let last = Run(sandbox.path(&run)).result("steps") as u32;
        let all = Vec::from_iter((1..=last).map(f64::from));
        assert!(last > 4 && steps.ends_with(&all), "{name}: {steps:?}");
        assert_eq!(Run(sandbox.path(&run)).json("preprocessing.json"), preprocessing);
    }
}

#[test]
fn a_stored_sweep_goes_on_and_its_new_runs_read_the_data_alike() {
    let sandbox = stored();
    let grid = ["sweep", "--config", "sweep.yaml", "--grid", "rule.lr=0.1,0.2", "--out", "sweep"];
    for done in ["1 are already done", "2 are already done"] {
        sandbox.train(&grid).expect(0, &[done]);
    }
    let [old, new] = ["0.1", "0.2"].map(|lr| {
        Run(sandbox.path(&format!("sweep/rule.lr={lr},seed=0"))).json("preprocessing.json")
    });
    assert_eq!(old, new);
}

#[test]
fn a_stored_run_on_a_named_set_reads_new_images_as_it_did() {
    let sandbox = stored();
    let old = repository("tests/fixtures/format-1/network_auto");
    sandbox.run("new", "data: digits\nmodel: linear\nstop: {steps: 1}", &[]);
    // Five of the 13 images are BMP files, which the first release skipped.
    for (run, images) in [(old.to_str().unwrap(), 8), ("new", 13)] {
        assert_eq!(sandbox.predict(run, "data/photos").len(), 1 + images, "{run}");
    }
}

//! The baseline, the warnings and the further scores, against scikit-learn.

use serde_json::Value as Json;

use crate::flats::{DATA, coin, is_dear, price, with_flats};
use crate::sandbox::{Run, Sandbox};

/// `found` has all that `wanted` has.
#[track_caller]
fn assert_has(found: &Json, wanted: &Json, place: &str) {
    match wanted {
        Json::Object(all) => all
            .iter()
            .for_each(|(key, one)| assert_has(&found[key], one, &format!("{place}.{key}"))),
        Json::Array(all) => {
            assert_eq!(found.as_array().map(Vec::len), Some(all.len()), "{place}");
            all.iter().enumerate().for_each(|(at, one)| assert_has(&found[at], one, place));
        }
        Json::Number(_) => {
            let [found, wanted] = [found, wanted].map(|number| number.as_f64().expect(place));
            assert!((found - wanted).abs() < 1e-9, "{place}: {found}, {wanted}");
        }
        _ => assert_eq!(found, wanted, "{place}"),
    }
}

#[test]
fn the_summary_and_eval_agree_with_scikit_learn() {
    // One class is too rare ever to be predicted.
    let band = |price: f64| {
        if (150.0..152.0).contains(&price) {
            "7".into()
        } else {
            ((price / 100.0) as u8).to_string()
        }
    };
    let cases: [(&dyn Fn(f64) -> String, &str); 5] = [
        (&price, "model: linear"),
        (&price, "problem: {name: least_squares, intercept: true}"),
        (&is_dear, "model: linear\nensemble: 2"),
        (&is_dear, "problem: {name: logistic, l2: 0.1}"),
        (&band, "model: linear"),
    ];
    for (y, task) in cases {
        let sandbox = with_flats(300, y);
        // Without the columns of many values, predictions tie.
        let ignore = if task.contains("ensemble") { "data.ignore=[area, lot]" } else { "seed=0" };
        let run = sandbox.run(
            "run",
            &format!("{DATA}\n{task}\ndtype: f64\nstop: {{steps: 30}}"),
            &[ignore],
        );
        sandbox
            .train(&["predict", "run", "--input", "test.csv", "--out", "said.csv"])
            .expect(0, &[]);
        let theirs = sandbox.python("check_scores.py", &["said.csv", "test.csv", "train.csv"]);
        let (on_file, on_split, summary) =
            (sandbox.eval(&["run", "--input", "test.csv"]), sandbox.eval(&["run"]), run.summary());
        assert_has(&on_file, &theirs["scores"], task);
        for (key, wanted) in theirs["scores"].as_object().unwrap() {
            assert_has(&on_split[format!("test_{key}")], wanted, key);
            match wanted.is_array() {
                true => assert_has(&run.json("scores_by_class.json")["test"][key], wanted, key),
                false => assert_has(&summary[format!("test_{key}")], wanted, key),
            }
        }
        let error = summary["test_rmse_standard_error"]
            .as_f64()
            .or(summary["test_accuracy_standard_error"].as_f64());
        assert!(
            (error.unwrap() / theirs["bootstrap_error"].as_f64().unwrap() - 1.0).abs() < 0.05,
            "{task}"
        );
    }
}

#[test]
fn a_useless_or_overfitted_model_gets_a_warning_and_a_good_one_none() {
    let spec = format!("{DATA}\nmodel: mlp\nbatch_size: 32");
    let sandbox = with_flats(200, coin);
    let warnings = [
        "warning: the model doesn't beat the baseline",
        "has overfitted: its test",
        "`keep: best`, with data.validation",
    ];
    let said = sandbox.try_run("long", &spec, &["stop.epochs=60"]).expect(0, &warnings).stdout;
    assert!(said.contains("on 200 test samples, where always answering `tails` gets"), "{said}");
    let kept = sandbox
        .run("kept", &spec, &["stop.epochs=60", "keep=best", "data.validation=0.3"])
        .summary();
    assert!(!kept["warnings"].to_string().contains("overfitted"));
    sandbox.train(&["report", "long"]).expect(0, &[]);
    let page = String::from_utf8(Run(sandbox.path("long")).bytes("report.html")).unwrap();
    for part in [
        "<th>baseline",
        "<th>balanced accuracy",
        "<th>AUC",
        "<th>recall",
        "true \\ predicted",
        "has overfitted",
    ] {
        assert!(page.contains(part), "{part}");
    }
    let shown = sandbox.train(&["eval", "long"]).expect(0, &[]).stdout;
    assert!(
        ["score: ", "AUC 0.", "precision", "true \\ predicted  heads  tails"]
            .iter()
            .all(|part| shown.contains(part)),
        "{shown}"
    );

    for y in [price, is_dear] {
        assert_eq!(
            with_flats(200, y).run("run", &spec, &["stop.epochs=4"]).summary()["warnings"],
            Json::Array(Vec::new())
        );
    }
}

#[test]
fn a_perfect_score_claims_no_certainty() {
    let sandbox = Sandbox::new();
    for file in ["train.csv", "test.csv"] {
        sandbox.write(file, format!("x,y\n{}", "-1.5,no\n1.5,yes\n".repeat(10)));
    }
    let said = sandbox.try_run("run", DATA, &["stop.steps=1"]).expect(0, &[]).stdout;
    // By SciPy's `binomtest(20, 20, alternative="greater").proportion_ci()`.
    assert!(said.contains("100.00% (over 86.09% with 95% confidence) on 20 test"), "{said}");
}

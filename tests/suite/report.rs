//! `train report`, as a browser shows it.

use std::fs;

use serde_json::{Value as Json, json};

use crate::sandbox::Sandbox;
use crate::sweep::sweep;

const DIGITS: &str = "data: {name: digits, train_limit: 300}\nmodel: mlp\nrule: adgd\nstop: {epochs: 3}\nlog: {every: 1}";
const QUADRATIC: &str = "problem: quadratic\nf_star: 0\nstop: {steps: 20}";

/// What `tests/python/look_at_report.py` sees.
fn look(sandbox: &Sandbox, page: &str) -> Json {
    sandbox.python("look_at_report.py", &[page, &std::env::var("AUTOSTEP_BROWSER").unwrap()])
}

fn figure(sandbox: &Sandbox, path: &str) -> String {
    fs::read_to_string(sandbox.path(path)).unwrap()
}

#[test]
#[cfg_attr(not(has_browser), ignore = "needs Chromium, and then scripts/setup --tests")]
fn a_browser_shows_the_curves_and_bands_against_each_cost() {
    let sandbox = Sandbox::new();
    sweep(&sandbox, DIGITS, "--out out --grid rule.gamma=1,0.1,0.01 --seeds 2 --jobs 2")
        .expect(0, &[]);
    // A steady clock, since seeds that ran at very different speeds share no stretch to have a band on.
    let folders = sandbox.path("out").read_dir().unwrap().map(|entry| entry.unwrap().path());
    for run in folders.filter(|path| path.is_dir()).map(crate::sandbox::Run) {
        let steady = run.rows().into_iter().map(|mut row| {
            row["seconds"] = json!(row["step"].as_f64().unwrap() / 100.0);
            format!("{row}\n")
        });
        std::fs::write(run.0.join("metrics.jsonl"), String::from_iter(steady)).unwrap();
    }
    assert!(sandbox.train(&["report", "out"]).expect(0, &[]).stdout.contains("out/report.html"));
    let seen = look(&sandbox, "out/report.html");
    assert_eq!(seen["requests"], json!([]));
    for cost in ["gradient evaluations", "steps", "epochs", "seconds"] {
        let figures = seen["figures"][cost].as_object().unwrap();
        let curves = [
            "training loss",
            "test accuracy (%)",
            "test loss",
            "step size",
            "estimated smoothness L",
        ]
        .map(|y| format!("{y} against {cost}"));
        assert_eq!(Vec::from_iter(figures.keys().skip(1).cloned()), curves);
        assert_eq!(figures.keys().next().unwrap(), "test accuracy (%) against rule.gamma");
        for title in curves {
            let figure = &figures[&title];
            assert_eq!([&figure["curves"], &figure["bands"]], [3, 3], "{title}");
            assert!(
                figure["text"].as_str().unwrap().ends_with("gamma=0.01|gamma=0.1|gamma=1"),
                "{figure}"
            );
            assert_eq!(figure["clipped"], json!([]), "{title}");
        }
    }
    assert_eq!(sandbox.path("out/report_figures").read_dir().unwrap().count(), 21);
}

#[test]
#[cfg_attr(not(has_browser), ignore = "needs Chromium, and then scripts/setup --tests")]
fn a_rule_that_looks_twice_pays_twice() {
    let sandbox = Sandbox::new();
    sweep(&sandbox, QUADRATIC, "--out out --grid rule=apg_polyak,gd").expect(0, &[]);
    sandbox.train(&["report", "out"]).expect(0, &[]);
    let seen = look(&sandbox, "out/report.html");
    for (cost, ratio) in [("steps", 1.0), ("gradient evaluations", 2.0)] {
        let widths = &seen["figures"][cost][format!("gap to the optimum against {cost}")]["widths"];
        assert!(
            (widths[0].as_f64().unwrap() / widths[1].as_f64().unwrap() - ratio).abs() < 0.02,
            "{widths}"
        );
    }
    assert!(
        figure(&sandbox, "out/report_figures/strong_convexity_vs_steps.svg").contains("apg_polyak")
    );
}

#[test]
#[cfg_attr(not(has_browser), ignore = "needs Chromium, and then scripts/setup --tests")]
fn any_tag_is_drawn_against_any_other_with_a_line_for_each_seed() {
    let sandbox = Sandbox::new();
    sweep(&sandbox, DIGITS, "--out out --grid rule.gamma=1,0.1 --seeds 2 --set log.norms=yes")
        .expect(0, &[]);
    let plots = "report out --plot test/accuracy:train/loss --plot train/grad_norm:epochs --plot grad_norm/1.bias";
    sandbox.train(&Vec::from_iter(plots.split(' '))).expect(0, &[]);
    let figures = &look(&sandbox, "out/report.html")["figures"]["steps"];
    for (title, lines, bands) in [
        ("test accuracy (%) against training loss", 4, 0),
        ("train/grad_norm against epochs", 2, 2),
        ("grad_norm/1.bias against steps", 2, 2),
    ] {
        let figure = &figures[title];
        assert_eq!([&figure["curves"], &figure["bands"]], [2, bands], "{title}");
        assert_eq!(figure["widths"].as_array().unwrap().len(), lines, "{title}");
        assert!(figure["text"].as_str().unwrap().ends_with("|gamma=0.1|gamma=1"), "{figure}");
    }

    let asked_for = sandbox.path("out/report_figures/test_accuracy_vs_train_loss.svg");
    for (plot, part) in [
        ("test/acuracy", "Did you mean `test/accuracy`?"),
        ("step:sharpness/eigenvalue", "no run has logged `sharpness/eigenvalue`"),
        ("a:b:c", "one tag or two"),
    ] {
        sandbox.train(&["report", "out", "--plot", plot]).expect(2, &[part]);
    }
    let copy = asked_for.with_file_name("mine_vs_theirs.svg");
    fs::copy(&asked_for, &copy).unwrap();
    sandbox.train(&["report", "out"]).expect(0, &[]);
    assert!(!asked_for.exists() && copy.exists());
}

#[test]
fn batches_of_different_sizes_are_charged_by_the_sample() {
    let sandbox = Sandbox::new();
    sweep(&sandbox, DIGITS, "--out out --grid rule=adgd,armijo_batch").expect(0, &[]);
    sandbox.train(&["report", "out"]).expect(0, &[]);
    assert!(
        figure(&sandbox, "out/report_figures/batch_size_vs_gradients.svg").contains("× batch size")
    );
}

#[test]
#[cfg_attr(not(has_browser), ignore = "needs Chromium, and then scripts/setup --tests")]
fn names_stay_text_and_diverged_or_unfinished_runs_are_marked() {
    const NAME: &str = "</text><script>alert(1)</script> & \"x\"";
    let sandbox = Sandbox::new();
    sandbox.run("all/<b>odd", QUADRATIC, &[&format!("name='{NAME}'")]);
    sandbox
        .try_run("all/wild", QUADRATIC, &["name=\"bell\\a\"", "rule={name: gd, lr: 1e30}"])
        .expect(3, &[]);
    let cut = sandbox.run("all/cut", QUADRATIC, &["name=cut"]);
    fs::remove_file(cut.0.join("summary.json")).unwrap();
    sandbox.write("all/cut/metrics.jsonl", &cut.bytes("metrics.jsonl")[..1000]);
    sandbox.write("all/empty/config.yaml", cut.bytes("config.yaml"));
    sandbox.write("all/empty/metrics.jsonl", "");

    sandbox.train(&["report", "all", "all/cut", "--out", "page/x.html"]).expect(0, &[]);
    let seen = look(&sandbox, "page/x.html");
    assert_eq!((&seen["foreign_elements"], &seen["malformed_files"]), (&json!([]), &json!([])));
    let legend =
        seen["figures"]["steps"]["gap to the optimum against steps"]["text"].as_str().unwrap();
    for part in [NAME, "bell step_size=1e+30 (diverged)", "cut all/cut (unfinished)"] {
        assert!(legend.contains(part), "`{part}` is not in {legend}");
    }
    let page = seen["text"].as_str().unwrap();
    assert!(
        [NAME, "all/<b>odd", "not finite at step", "all/empty"]
            .iter()
            .all(|part| page.contains(part)),
        "{page}"
    );
    assert_eq!(page.matches("\tall/cut").count(), 1, "{page}");
}

#[test]
fn labels_show_what_was_changed_and_not_what_follows_from_it() {
    let sandbox = Sandbox::new();
    let rules =
        "[adgd, {name: adgd, gamma: 0.5, alpha: 0.3}, heavy_ball, {name: sgd, lr: 0.1}, sgd]";
    sweep(
        &sandbox,
        &format!("{QUADRATIC}\nsweep: {{grid: {{rule: {rules}}}}}"),
        "--out out --jobs 2",
    )
    .expect(0, &[]);
    sandbox.train(&["report", "out"]).expect(0, &[]);
    let svg = figure(&sandbox, "out/report_figures/train_gap_vs_steps.svg");
    for label in [
        "adgd gamma=1 alpha=0.5",
        "adgd gamma=0.5 alpha=0.3",
        "heavy_ball step_size=1",
        "sgd step_size=0.001",
    ] {
        assert!(svg.lines().any(|line| line == label), "{label}");
    }
}

#[test]
fn a_rule_is_named_though_another_key_sets_it_apart() {
    let sandbox = Sandbox::new();
    sandbox.run("all/a", DIGITS, &["model=linear", "rule=auto"]);
    sandbox.run("all/b", DIGITS, &["model=linear", "rule=adamw", "weight_decay=0.3"]);
    sandbox.train(&["report", "all"]).expect(0, &[]);
    let svg = figure(&sandbox, "all/report_figures/train_loss_vs_steps.svg");
    for label in ["auto weight_decay=0", "adamw weight_decay=0.3 step_size=0.001"] {
        assert!(svg.lines().any(|line| line == label), "{label}: {svg}");
    }
}

#[test]
fn what_is_not_a_run_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.train(&["report", "gone"]).expect(2, &["no folder gone"]);
    sandbox.train(&["report", "."]).expect(2, &["holds no runs"]);
    sandbox.run("run", QUADRATIC, &[]);
    sandbox.train(&["report", "run", "--out", "run/metrics.jsonl"]).expect(2, &[".html"]);
    sandbox.write("run/config.yaml", "seed: [");
    sandbox.train(&["report", "run"]).expect(2, &["run/config.yaml, line"]);
}

#[test]
fn a_model_of_ones_own_is_labelled_by_its_files_name() {
    let sandbox = Sandbox::new();
    sandbox.write("models/narrow.yaml", "layers: [{linear: 3}, linear]");
    sweep(&sandbox, DIGITS, "--out out --grid model=linear,narrow").expect(0, &[]);
    sandbox.train(&["report", "out"]).expect(0, &[]);
    let svg = figure(&sandbox, "out/report_figures/result.svg");
    assert!(["linear", "narrow"].iter().all(|label| svg.lines().any(|line| line == *label)));
}

#[test]
#[cfg_attr(not(has_browser), ignore = "needs Chromium, and then scripts/setup --tests")]
fn labels_are_whole_and_a_baselines_shows_its_step_size() {
    const LONG: &str = "a_run_with_a_name_so_long_that_no_line_of_a_legend_can_hold_all_of_it";
    let sandbox = Sandbox::new();
    let rules = "[adgd, armijo_batch, armijo_batch_accel, armijo_batch_nonconvex, dog, adam, \
                 {name: sgd, lr: 0.3, schedule: cosine}]";
    sweep(
        &sandbox,
        &format!("{DIGITS}\nsweep: {{grid: {{rule: {rules}}}}}"),
        "--out rules --set model=linear",
    )
    .expect(0, &[]);
    sandbox.run("names/a", QUADRATIC, &[&format!("name={LONG}")]);
    sandbox.run("names/b", QUADRATIC, &["name=plain", "rule={name: gd, lr: 0.123456}"]);
    for (folder, labels) in [
        (
            "rules",
            &["armijo_batch_nonconvex", "adam step_size=0.001", "sgd step_size=0.3 cosine"][..],
        ),
        ("names", &[LONG, "plain step_size=0.1235"]),
    ] {
        sandbox.train(&["report", folder]).expect(0, &[]);
        let seen = look(&sandbox, &format!("{folder}/report.html"));
        let figures = seen["figures"]["steps"].as_object().unwrap();
        // The result against the key, and the first of the curves.
        for (title, figure) in figures.iter().take(2) {
            let text = figure["text"].as_str().unwrap().replace('|', "");
            assert!(labels.iter().all(|label| text.contains(label)), "{title}: {text}");
            assert_eq!(figure["clipped"], json!([]), "{title}");
        }
    }
}

#[test]
fn a_cosines_tail_leaves_the_step_size_axis_alone() {
    let sandbox = Sandbox::new();
    let spec = "problem: quadratic\nstop: {steps: 2000}\nrule: {name: gd, lr: 0.001}";
    sandbox.run("all/constant", spec, &["rule.lr=0.01"]);
    let cosine = sandbox.run("all/cosine", spec, &["rule.schedule=cosine"]);
    assert!(*cosine.curve("rule/step_size").last().unwrap() < 1e-9);
    sandbox.train(&["report", "all"]).expect(0, &[]);
    let svg = figure(&sandbox, "all/report_figures/step_size_vs_steps.svg");
    let ticks = svg.lines().filter_map(|line| line.parse().ok());
    let ticks: Vec<f64> = ticks.filter(|&tick| 0.0 < tick && tick < 1.0).collect();
    assert_eq!(ticks, [1e-5, 1e-4, 1e-3, 1e-2]);
}

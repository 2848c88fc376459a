mod gpu;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::Value as Json;

use super::checkpoint::Checkpoint;
use super::folder::{CHECKPOINT, CONFIG, Folder, METRICS, MODEL};
use super::{Request, Summary};
use crate::rule::{Batches, Registry};
use crate::testing::{Scratch, assert_refused, mutations, rule_sections};

const NETWORK: &str = "model: [{conv: 3}, batch_norm, tanh, linear]\ndevice: cpu\nf_star: 0";
const TEXT: &str = "data: {name: paradise_lost, context: 6, train_limit: 12, test_limit: 3}\n\
    model: {family: transformer, layers: 1, width: 8, heads: 2}\ndevice: cpu\nf_star: 0";

const INSTRUMENTS: [&str; 2] = [
    "log={every: 2, train_accuracy: yes, norms: yes, histograms: yes, sharpness: yes, sharpness_samples: 6}",
    "checkpoint.snapshot_every=0.5",
];

fn request<T>(overrides: &[&str], act: impl FnOnce(Request) -> T) -> T {
    let overrides = Vec::from_iter(overrides.iter().map(|text| text.parse().unwrap()));
    act(Request::new(&Registry::default(), overrides))
}

fn start(scratch: &Scratch, out: &str, spec: &str, overrides: &[&str]) -> PathBuf {
    let (config, out) = (scratch.write("spec.yaml", spec), scratch.0.path().join(out));
    request(overrides, |request| request.start(&config, Some(&out))).unwrap().folder
}

fn resume(folder: &Path, overrides: &[&str]) -> Result<Summary> {
    request(overrides, |request| request.resume(folder))
}

/// The rows without their timing, and without the extra ones written where the run was stopped.
fn rows(folder: &Path, stops: &[u64]) -> Vec<Json> {
    let text = fs::read_to_string(folder.join(METRICS)).unwrap();
    let mut rows =
        Vec::from_iter(text.lines().map(|line| serde_json::from_str::<Json>(line).unwrap()));
    rows.iter_mut().for_each(|row| row["seconds"] = Json::Null);
    rows.retain(|row| !stops.contains(&row["step"].as_u64().unwrap()));
    rows
}

/// Specs with no rule, for each kind of batch that the rule `name` takes with this `section`.
fn networks_for(name: &str, section: &str) -> Vec<String> {
    let data = |more| format!("data: {{name: digits, train_limit: 90, test_limit: 20{more}}}");
    let mut specs = vec![format!("{}\n{NETWORK}\nbatch_size: full", data(""))];
    specs.push(format!("{TEXT}\nbatch_size: full"));
    let registry = Registry::default();
    let entry = registry.rules().iter().find(|entry| entry.name == name).unwrap();
    if entry.batches != Batches::Full && !section.contains("restart") {
        specs.push(format!("{}\nbatch_size: 5", TEXT.replace("context", "augment: true, context")));
        // 90 samples in batches of 16, so that every stop is in mid-epoch.
        let network = NETWORK.replace("tanh", "dropout");
        specs.push(format!("{}\n{network}\nbatch_size: 16", data(", augment: true")));
    }
    specs
}

#[test]
fn for_every_rule_a_resumed_run_is_the_unbroken_one_bit_for_bit() {
    const PROBLEM: &str =
        "data: {name: gaussian, samples: 90}\nproblem: {name: logistic, l2: 1e-3}\nf_star: auto";
    for (name, rule) in rule_sections() {
        for setting in networks_for(name, &rule).into_iter().chain([PROBLEM.into()]) {
            let (scratch, spec) =
                (Scratch::new(), format!("{setting}\nrule: {rule}\nlog: {{every: 3}}"));
            let unbroken = start(&scratch, "unbroken", &spec, &["stop.steps=30"]);
            let broken = start(&scratch, "broken", &spec, &["stop.steps=1"]);
            for limit in ["stop.steps=8", "stop.steps=22", "stop.steps=30"] {
                assert_eq!(resume(&broken, &[limit]).unwrap().ending.exit_status(), 0, "{spec}");
            }
            assert_eq!(rows(&broken, &[1, 8, 22]), rows(&unbroken, &[1, 8, 22]), "{spec}");
            for file in [MODEL, CONFIG] {
                let [a, b] =
                    [&broken, &unbroken].map(|folder| fs::read(folder.join(file)).unwrap());
                assert!(a == b, "{file} of {spec}");
            }
        }
    }
}

#[test]
fn for_every_rule_the_instruments_change_no_step_and_no_count() {
    let mut sections = rule_sections();
    sections.dedup_by_key(|(name, _)| *name);
    for (name, rule) in sections {
        // With dropout and augmentation where the rule takes them, and always with BatchNorm.
        let network = networks_for(name, &rule).into_iter().rfind(|spec| spec.contains("digits"));
        let spec = format!("{}\nrule: {rule}\nlog: {{every: 2, test_every: 1}}", network.unwrap());
        let scratch = Scratch::new();
        let steps = if spec.contains("full") { "stop.steps=3" } else { "stop.steps=7" };
        let plain = start(&scratch, "plain", &spec, &[steps]);
        let measured = start(&scratch, "measured", &spec, &[steps, INSTRUMENTS[0], INSTRUMENTS[1]]);
        let [a, b] = [&plain, &measured].map(|run| fs::read(run.join(MODEL)).unwrap());
        assert!(a == b, "{spec}");
        let [plain, measured] = [&plain, &measured].map(|run| rows(run, &[0]));
        assert_eq!(plain.len(), measured.len(), "{spec}");
        for (plain, measured) in plain.iter().zip(&measured) {
            assert!(
                plain.as_object().unwrap().iter().all(|(key, value)| measured[key] == *value),
                "{spec}"
            );
            assert!(measured["update_norm/0.weight"].is_number(), "{spec}");
        }
        assert!(measured[measured.len() - 1]["sharpness/eigenvalue"].is_number(), "{spec}");
    }
}

fn contents(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut files = Vec::from_iter(paths.map(|path| (path.clone(), fs::read(path).unwrap())));
    files.sort();
    files
}

#[test]
fn a_changed_run_is_refused_by_name_and_left_untouched() {
    let scratch = Scratch::new();
    let folder =
        start(&scratch, "run", &format!("data: digits\n{NETWORK}"), &["stop.steps=9", "rule=adgd"]);
    let before = contents(&folder);
    for (change, parts) in [
        ("model=linear", &["`model.layers` has changed"][..]),
        (
            "model=[{conv: 3}, batch_norm, relu, linear]",
            &["`model.layers.2`", "\"tanh\" to \"relu\""],
        ),
        ("data.train_limit=50", &["`data.train_limit`", "null to 50"]),
        ("data.augment=true", &["`data.augment`"]),
        ("rule=sgd", &["`rule.name`"]),
        ("rule.gamma=0.5", &["`rule.gamma`", "0.02 to 0.5"]),
        ("seed=1", &["`seed`"]),
        ("batch_size=64", &["`batch_size`"]),
        ("stop.steps=5", &["stop.steps", "already at 9"]),
    ] {
        assert_refused(resume(&folder, &[change]), parts);
    }
    assert!(contents(&folder) == before);
}

#[test]
fn data_is_known_by_its_content_and_not_its_path() {
    let scratch = Scratch::new();
    scratch.write("rows", "1 1:1 2:1\n-1 2:1\n1 1:-3\n");
    let spec = "data: {name: libsvm, path: rows}\nproblem: logistic\nstop: {steps: 3}";
    let folder = start(&scratch, "run", spec, &[]);
    scratch.write("rows", "1 1:1 2:1\n-1 2:1.5\n1 1:-3\n");
    assert_refused(resume(&folder, &["stop.steps=5"]), &["the data has changed"]);
    let moved = scratch.write("moved", "+1 2:1 1:1\r\n-1 2:1\r\n+1 1:-3");
    let path = format!("data.path={}", moved.display());
    assert_eq!(resume(&folder, &["stop.steps=5", &path]).unwrap().steps, 5);
}

#[test]
fn resuming_an_ended_run_changes_no_result() {
    let scratch = Scratch::new();
    let converging = "data: gaussian\nproblem: {name: logistic, l2: 1}\nrule: armijo";
    let finishing = format!("data: digits\n{NETWORK}\nstop: {{epochs: 1}}");
    for (name, spec) in [("converged", converging), ("finished", &finishing)] {
        let folder = start(&scratch, name, spec, &[]);
        let results = || [MODEL, METRICS].map(|file| fs::read(folder.join(file)).unwrap());
        let before = results();
        let summary = resume(&folder, &[]).unwrap();
        assert_eq!(summary.status, name);
        assert_eq!(summary.test_accuracy.is_some(), name == "finished");
        assert!(results() == before, "{name}");
    }
}

#[test]
fn a_damaged_checkpoint_is_named_and_never_loaded() {
    let scratch = Scratch::new();
    let path = start(&scratch, "run", "problem: quadratic\nstop: {steps: 3}", &[]);
    let original = fs::read(path.join(CHECKPOINT)).unwrap();
    let folder = Folder::claim(&path).unwrap();
    let flips = (0..original.len()).map(|at| {
        let mut bytes = original.clone();
        bytes[at] ^= 1 << (at % 8);
        bytes
    });
    for bytes in flips.chain(mutations(&original, 1000)).filter(|bytes| *bytes != original) {
        fs::write(path.join(CHECKPOINT), bytes).unwrap();
        assert_refused(Checkpoint::read(&folder), &[CHECKPOINT]);
    }
}

#[test]
fn a_checkpoint_that_is_newer_or_missing_is_refused() {
    let scratch = Scratch::new();
    let folder = start(&scratch, "run", "problem: quadratic\nstop: {steps: 3}", &[]);
    let mut bytes = fs::read(folder.join(CHECKPOINT)).unwrap();
    let key = b"\"format_version\":\"";
    let digit = bytes.windows(key.len()).position(|window| window == key).unwrap() + key.len();
    bytes[digit] = b'9';
    fs::write(folder.join(CHECKPOINT), bytes).unwrap();
    assert_refused(resume(&folder, &[]), &["format version 9", "newer autostep"]);
    fs::remove_file(folder.join(CHECKPOINT)).unwrap();
    assert_refused(resume(&folder, &[]), &[CHECKPOINT, "is missing"]);
    assert_eq!(rows(&folder, &[]).len(), 4);
}

#[test]
fn a_run_killed_before_its_first_checkpoint_starts_over() {
    let scratch = Scratch::new();
    let whole = start(&scratch, "whole", "problem: quadratic\nstop: {steps: 3}", &[]);
    let first_row =
        fs::read_to_string(whole.join(METRICS)).unwrap().lines().next().unwrap().to_string();
    for (name, metrics) in
        [("empty", ""), ("torn", &first_row[..5]), ("begun", &(first_row.clone() + "\n"))]
    {
        scratch.write(&format!("{name}/{METRICS}"), metrics);
        let config =
            scratch.write(&format!("{name}/{CONFIG}"), fs::read(whole.join(CONFIG)).unwrap());
        let folder = resume(config.parent().unwrap(), &[]).unwrap().folder;
        assert_eq!(rows(&folder, &[]), rows(&whole, &[]), "{name}");
    }
}

#[test]
fn a_batch_never_ends_up_as_one_sample_under_batch_norm() {
    let scratch = Scratch::new();
    let spec = "data: {name: digits, train_limit: 33}\nmodel: [{linear: 5}, batch_norm, linear]\n\
                batch_size: 16\nstop: {epochs: 2}\nlog: {every: 1}";
    for (name, rule, size) in
        [("fixed", "adgd", 16.0), ("adaptive", "{name: armijo_batch, max_batch: 1}", 2.0)]
    {
        let rows = rows(&start(&scratch, name, spec, &[&format!("rule={rule}")]), &[]);
        assert!(rows.len() >= 5 && rows.iter().all(|row| row["rule/batch_size"] == size), "{rule}");
    }
}

#[test]
fn a_resume_meets_a_tolerance_where_the_unbroken_run_does() {
    // On mini-batches the gap is checked only at rows, and it is met long before the first.
    let scratch = Scratch::new();
    let spec = "data: gaussian\nproblem: {name: logistic, l2: 1}\nrule: {name: gd, lr: 0.1}\n\
                batch_size: 5\nf_star: auto\nlog: {every: 100}";
    let folder = start(&scratch, "run", spec, &["stop.steps=50"]);
    let summary = resume(&folder, &["stop={gap: 0.05}"]).unwrap();
    assert_eq!((summary.status, summary.steps), ("converged", 100));
    assert_eq!(resume(&folder, &[]).unwrap().steps, 100);
    assert_eq!(resume(&folder, &["stop={gap: 0, steps: 130}"]).unwrap().steps, 130);
}

#[test]
fn stop_train_loss_ends_a_run_at_the_first_exact_loss_or_whole_epoch_under_it() {
    let network =
        "data: {name: digits, train_limit: 96}\nmodel: linear\nrule: {name: sgd, lr: 0.1}";
    let problem = "data: gaussian\nproblem: {name: logistic, l2: 1e-3}\nrule: {name: gd, lr: 0.2}";
    for (spec, batch, steps_a_check) in
        [(network, "16", 6), (network, "full", 1), (problem, "full", 1)]
    {
        let (scratch, spec) = (Scratch::new(), format!("{spec}\nbatch_size: {batch}"));
        let every_step =
            rows(&start(&scratch, "all", &spec, &["stop.steps=60", "log.every=1"]), &[0]);
        let losses =
            Vec::from_iter(every_step.iter().map(|row| row["train/loss"].as_f64().unwrap()));
        let mean = |losses: &[f64]| losses.iter().sum::<f64>() / losses.len() as f64;
        let means = Vec::from_iter(losses.chunks(steps_a_check).map(mean));
        let limit = |check: usize| format!("stop.train_loss={}", means[check - 1] + 1e-9);

        let folder = start(&scratch, "run", &spec, &[&limit(4), "log.every=25"]);
        for (changes, check) in [(vec![], 4), (vec![&*limit(7)], 7)] {
            let summary = resume(&folder, &changes).unwrap();
            assert_eq!(summary.ending.reason(), "stop.train_loss", "{spec}");
            assert_eq!(summary.steps, (check * steps_a_check) as u64, "{spec}");
            assert!((summary.train_loss.unwrap() - means[check - 1]).abs() < 1e-9, "{spec}");
        }
    }
}

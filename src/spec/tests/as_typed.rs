//! Specs as people really write them.

use std::path::Path;

use serde_json::json;

use super::{read, refused, resolved};
use crate::testing::{Scratch, assert_refused, encodings, mutations};
use crate::yaml::{Document, path};

const CLEAN: &str = "\
# γ is small
data:
  name: digits
  augment: true
model: linear
rule:
  name: sgd
  step_size: 0.001
  schedule:
    name: cosine
batch_size: 100
stop:
  steps: 10000
";

#[track_caller]
fn assert_reads_as_clean(spec: impl AsRef<[u8]>) {
    let scratch = Scratch::new();
    assert_eq!(resolved(&scratch, spec, &[]), resolved(&scratch, CLEAN, &[]));
}

#[test]
fn every_encoding_and_line_ending_reads_the_same() {
    encodings(CLEAN).into_iter().for_each(assert_reads_as_clean);
    assert_reads_as_clean([b"# caf\xe9 in Windows-1252\n", CLEAN.as_bytes()].concat());
    assert_reads_as_clean(CLEAN.replace(' ', "\u{a0}"));
    assert_reads_as_clean(format!("---\n{CLEAN}...\n"));
    assert_refused(Scratch::new().prepare(b"seed: 1\nname: caf\xe9", &[]), &["line 2", "UTF-8"]);
}

#[test]
fn tabs_read_the_same_unless_their_width_matters() {
    assert_reads_as_clean(CLEAN.replace("  ", "\t"));
    assert_reads_as_clean(CLEAN.replace(": ", ":\t"));
    assert_reads_as_clean(CLEAN.replace("  augment", "\taugment"));
    // A narrow tab makes `momentum` the rule's key, and a wide one the schedule's.
    refused("rule:\n  name: sgd\n  schedule:\n\tmomentum: 0.5", &[], &["line 6", "tab"]);
}

#[test]
fn numbers_flags_and_names_read_however_they_are_spelled() {
    for (clean, typed) in [
        ("0.001", "1e-3"),
        ("0.001", "1.E-3"),
        ("0.001", ".001"),
        ("0.001", "'0.001'"),
        ("batch_size: 100", "batch_size: 1e2"),
        ("batch_size: 100", "batch_size: \"100\""),
        ("batch_size: 100", "batch_size: 100.0"),
        ("10000", "10_000"),
        ("true", "yes"),
        ("true", "On"),
        ("step_size", "lr"),
        ("sgd", "SGD"),
        ("digits", "Digits"),
        ("linear", "LINEAR"),
        ("cosine", "Cosine"),
    ] {
        assert_reads_as_clean(CLEAN.replace(clean, typed));
    }
    assert_eq!(read("", &["data.augment=no"])["data"]["augment"], false);
    assert_eq!(
        read("rule: {name: adgd}", &["rule.name=Armijo-Batch"])["rule"]["name"],
        "armijo_batch"
    );
    assert_eq!(read("rule: {name: sgd, step_size: 1}", &["rule.lr=2"])["rule"]["step_size"], 2.0);
    assert_eq!(read("name: 007", &[])["name"], "007");
}

#[test]
fn the_papers_spellings_of_names_are_understood() {
    let scratch = Scratch::new();
    let file = scratch.write("spec.yaml", "data: CIFAR10\nmodel: ResNet-18\nrule: AdGD");
    let (document, registry) = (Document::load(&file, &[]).unwrap(), Default::default());
    let spec =
        json!(crate::run::Plan::new(&document, &registry, None, Default::default()).unwrap().spec);
    assert_eq!(
        [&spec["data"]["name"], &spec["model"], &spec["rule"]["name"]],
        ["cifar10", "resnet18", "adgd"]
    );
}

#[test]
fn anchors_and_merge_keys_work_and_may_live_under_a_key_of_their_own() {
    assert_reads_as_clean(
        "defaults: &base {name: sgd, step_size: 5}\nmore: &more {step_size: 6, schedule: cosine}\n\
         data: {name: digits, augment: true}\nmodel: linear\nbatch_size: 100\nstop: {steps: 1e4}\n\
         rule:\n  step_size: 0.001\n  <<: [*base, *more]",
    );
    assert_eq!(read("seed: &n 12\nbatch_size: *n", &[])["batch_size"], 12);
    refused("defaults: &unused {a: 1}", &[], &["unknown key `defaults`"]);
    refused("stop: &loop {steps: *loop}", &[], &["line 3", "inside the value"]);
}

#[test]
fn paths_may_have_spaces_backslashes_and_a_tilde() {
    let scratch = Scratch::new();
    let rows = scratch.write("my data/two rows.txt", "1 1:1\n-1 2:1\n");
    for typed in ["my data/two rows.txt", r"my data\two rows.txt"] {
        let spec = format!("data:\n  name: libsvm\n  path: {typed}\nproblem: logistic");
        assert_eq!(resolved(&scratch, spec, &[])["data"]["path"], rows.to_str().unwrap());
    }
    let home = std::env::home_dir().unwrap();
    assert_eq!(path::resolve("~/my data", Path::new("elsewhere")), home.join("my data"));
}

#[test]
fn a_bad_value_is_refused_by_its_key_and_line() {
    refused("seed: 1\nseed: 2", &[], &["line 4", "duplicate key `seed`", "line 3"]);
    refused("rule: {name: sgd, lr: 1, step_size: 2}", &[], &["`lr` repeats `step_size`"]);
    refused("rule:\n  name: adgd\n  gamma: -0.1", &[], &["line 5", "rule.gamma", "0 or more"]);
    refused("batch_size: 0", &[], &["line 3", "batch_size", "from 1 up"]);
    refused("stop: {steps: 2.5}", &[], &["stop.steps", "whole number"]);
    refused("weight_decay: .nan", &[], &["weight_decay", "expected a number"]);
    refused("weight_decay: .inf", &[], &["weight_decay", "finite"]);
    refused("weight_decay: 0,5", &[], &["weight_decay", "without commas"]);
    refused("rule: {name: adgd, gamma: 0,5}", &[], &["line 3", "a comma splits a number"]);
    refused("stop: {steps:5}", &[], &["write `steps: 5`"]);
    refused("stop: 5", &[], &["line 3", "{epochs: ...}"]);
    refused("stop: {steps: 5", &[], &["not valid YAML"]);
    refused("---\nseed: 1", &[], &["line 4", "second YAML document"]);
    // What `--set rule.gamma=$GAMMA` becomes when the variable is unset.
    refused("rule: adgd", &["rule.gamma="], &["--set rule.gamma=", "found nothing"]);
    assert_refused(
        Scratch::new().prepare("# nothing\n", &[]),
        &["spec.yaml", "expected a run spec"],
    );
}

#[test]
fn a_mutated_spec_is_read_or_refused_by_file() {
    let network = "a: &a {name: sgd, lr: 0.1}\ndata: {name: digits, train_limit: 9}\nmodel:\n  \
        - conv: {channels: 2, kernel: 3}\n  - max_pool: 2\n  - batch_norm\n  - linear\nrule:\n  <<: *a\n";
    let problem = "problem: {name: quadratic, spectrum: [1, 2], dimension: 3}\nf_star: 0\n\
        rule: {name: argd, order: 3}\nstop: {gap: 1e-3}\n";
    let scratch = Scratch::new();
    let mut accepted = 0;
    for bytes in [network, problem].iter().flat_map(|spec| mutations(spec.as_bytes(), 2000)) {
        match scratch.prepare(&bytes, &[]) {
            Ok(_) => accepted += 1,
            Err(error) => assert!(format!("{error:#}").contains("spec.yaml"), "{error:#}"),
        }
    }
    assert!((20..2000).contains(&accepted), "{accepted}");
}

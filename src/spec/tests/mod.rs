mod as_typed;

use serde_json::{Value as Json, json};

use crate::testing::{Scratch, assert_refused};

const BASE: &str = "data: digits\nmodel: linear\n";

fn resolved(scratch: &Scratch, spec: impl AsRef<[u8]>, overrides: &[&str]) -> Json {
    serde_json::to_value(scratch.prepare(spec, overrides).unwrap().spec).unwrap()
}

fn read(lines: &str, overrides: &[&str]) -> Json {
    resolved(&Scratch::new(), format!("{BASE}{lines}"), overrides)
}

#[track_caller]
fn refused(lines: &str, overrides: &[&str], parts: &[&str]) {
    assert_refused(Scratch::new().prepare(format!("{BASE}{lines}"), overrides), parts);
}

#[test]
fn an_unknown_key_or_name_gets_its_line_and_the_nearest_valid_one() {
    refused("bach_size: 3", &[], &["spec.yaml, line 3", "`bach_size`", "mean `batch_size`?"]);
    refused("rule:\n  name: adgd\n  gama: 1", &[], &["line 5", "`gama`", "mean `gamma`?"]);
    refused("rule:\n  name: adgb", &[], &["line 4", "`adgb`", "mean `adgd`?"]);
    refused("stop: {epoch: 3}", &[], &["line 3", "mean `epochs`?"]);
    refused("rule: {name: sgd, schedule: cosin}", &[], &["line 3", "mean `cosine`?"]);
    refused("", &["data=cifar"], &["--set data=cifar", "mean `cifar10`?"]);
    refused("rule: adgd", &["rule.gama=1"], &["--set rule.gama=1", "mean `gamma`?"]);
    refused("", &["rule.gamma=1"], &["--set rule.gamma=1", "names no rule", "rule.name"]);
    refused("", &["device=gpu"], &["unknown device `gpu`", "cuda"]);
}

#[test]
fn overrides_replace_one_value_and_null_restores_its_default() {
    let spec = read("stop: {epochs: 3, steps: 9}", &["stop.epochs=5", "stop.steps=null"]);
    assert_eq!((&spec["stop"]["epochs"], &spec["stop"]["steps"]), (&json!(5.0), &Json::Null));
    assert_eq!(read("stop: {epochs: 3}", &["stop={steps: 2}"])["stop"]["epochs"], Json::Null);
    assert_eq!(read("", &["data.augment=true"])["data"]["name"], "digits");
    let spec = read("rule: {name: sgd, schedule: cosine}", &["rule.schedule.warmup=5"]);
    assert_eq!(spec["rule"]["schedule"]["name"], "cosine");
    assert_eq!(spec["rule"]["schedule"]["warmup"], 5);
}

#[test]
fn a_new_rule_name_drops_the_old_options_but_not_those_set_with_it() {
    let adgd = "rule: {name: adgd, gamma: 0.5}";
    for overrides in
        [["rule.name=sgd", "rule.momentum=0.9"], ["rule.momentum=0.9", "rule.name=sgd"]]
    {
        let rule = &read(adgd, &overrides)["rule"];
        assert_eq!((&rule["momentum"], &rule["gamma"]), (&json!(0.9), &Json::Null));
    }
    assert_eq!(read(adgd, &["rule.name=AdGD"])["rule"]["gamma"], 0.5);
}

#[test]
fn adgd_takes_its_defaults_from_the_batch() {
    let defaults =
        |lines| ["gamma", "alpha"].map(|key| read(lines, &["rule.name=adgd"])["rule"][key].clone());
    assert_eq!(defaults("batch_size: 32"), [0.02, 1.0]);
    assert_eq!(defaults("batch_size: full"), [1.0, 0.5]);
}

#[test]
fn a_spec_extends_others_and_each_path_is_relative_to_its_own_file() {
    let scratch = Scratch::new();
    let rows = scratch.write("shared/rows", "1 1:1\n-1 2:1\n");
    let base = "name: base\ndata: {name: libsvm, path: rows}\nproblem: logistic\n\
                rule: {name: adgd, gamma: 0.5}\nstop: {steps: 5, seconds: 9}";
    scratch.write("shared/base.yaml", base);
    let spec = resolved(&scratch, "extends: shared/base.yaml\nrule: sgd\nstop: {steps: 7}", &[]);
    assert_eq!(spec["data"]["path"], rows.to_str().unwrap());
    assert_eq!((&spec["name"], &spec["rule"]["name"]), (&json!("spec"), &json!("sgd")));
    assert_eq!((&spec["stop"]["steps"], &spec["stop"]["seconds"]), (&json!(7), &json!(9.0)));

    scratch.write("shared/typo.yaml", "seed: 1\nsede: 2");
    assert_refused(scratch.prepare("extends: shared/typo.yaml", &[]), &["typo.yaml, line 2"]);
    assert_refused(scratch.prepare("extends: spec.yaml", &[]), &["extends itself"]);
    assert_refused(scratch.prepare("extends: gone.yaml", &[]), &["line 1", "gone.yaml"]);
}

#[test]
fn keys_that_do_not_fit_together_are_refused() {
    refused("problem: logistic", &[], &["line 3", "not both"]);
    refused("stop: {gap: 1e-3}", &[], &["stop.gap", "f_star"]);
    refused("stop: {grad_norm: 1e-3}", &[], &["stop.grad_norm", "batch_size: full"]);
    refused("rule: {name: sgd, nesterov: true}", &[], &["line 3", "`momentum`"]);
    refused("rule: {name: sgd, schedule: cosine}\nstop: {seconds: 1}", &[], &["stop.epochs"]);
    refused("rule: {name: armijo_batch, min_batch: 9, max_batch: 3}", &[], &["`max_batch`"]);
}

//! The rules that use each tensor's shape and role: `muon`, `soap`, and what `auto` picks.

use autostep::tch::{Device, nn};
use autostep::{Method, Optimizer, Registry, Rule};
use serde_json::{Value as Json, json};

use crate::sandbox::{Run, Sandbox};

/// Trains each case, and asserts that the published package ends within its `tolerance`.
fn assert_matches_package(cases: &[Json]) {
    let sandbox = Sandbox::new();
    sandbox.python("matrix_rules.py", &["write"]);
    for (index, case) in cases.iter().enumerate() {
        // Both kinds of file must show which weight is an embedding.
        let file = ["scripted", "traced"][index % 2];
        let spec = format!(
            "data: {{name: npz, path: tokens.npz, test: 0}}\nmodel: {file}.pt\ndtype: f64\nbatch_size: full\n\
             rule: {}\nweight_decay: {}\nstop: {{steps: {}}}",
            case["rule"], case["weight_decay"], case["steps"]
        );
        sandbox.run(&index.to_string(), &spec, &[]);
    }
    let errors = sandbox.python("matrix_rules.py", &[&json!(cases).to_string()]);
    for (index, case) in cases.iter().enumerate() {
        assert!(
            errors[index].as_f64().unwrap() < case["tolerance"].as_f64().unwrap(),
            "{case}: {errors}"
        );
    }
}

/// `base` with the keys of `changes` replaced.
fn with(base: &Json, changes: Json) -> Json {
    let mut case = base.clone();
    case.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    case
}

#[test]
fn muon_is_pytorchs_on_the_matrices_and_adamw_on_the_rest() {
    let base = json!({
        "rule": {"name": "muon"}, "options": {}, "adamw": {}, "weight_decay": 0.1, "steps": 30,
        "matrices": ["1.weight", "4.weight", "6.weight"], "tolerance": 1e-9,
    });
    let options = json!({
        "lr": 0.01, "momentum": 0.8, "nesterov": false, "ns_steps": 3, "eps": 0.5,
        "adjust_lr_fn": "match_rms_adamw",
    });
    let others = json!({
        "name": "muon", "exclude": ["6"], "adamw_step_size": 0.003, "betas": [0.8, 0.9],
    });
    assert_matches_package(&[
        base.clone(),
        with(
            &base,
            json!({
                "rule": with(&options, others), "options": options,
                "adamw": {"lr": 0.003, "betas": [0.8, 0.9]}, "matrices": ["1.weight", "4.weight"],
            }),
        ),
        with(
            &base,
            json!({
                "rule": {"name": "muon", "adjust_lr_fn": "spectral_unclamped"},
                "options": {"adjust_lr_fn": "spectral_unclamped"}, "weight_decay": 0,
            }),
        ),
        // bfloat16 has 8 bits.
        with(&base, json!({"as_shipped": true, "tolerance": 0.03})),
    ]);
}

#[test]
fn soap_is_the_published_packages_step_for_step() {
    // An axis longer than a gradient's rank has eigenvectors that only rounding decides.
    let case = |options: Json, weight_decay: f64| {
        let options = with(&json!({"max_precondition_dim": 6, "eps": 1e-5}), options);
        json!({
            "rule": with(&options, json!({"name": "soap"})), "options": options,
            "weight_decay": weight_decay, "steps": 35, "tolerance": 1e-9,
        })
    };
    let others =
        json!({"lr": 0.01, "betas": [0.8, 0.99], "shampoo_beta": 0.7, "precondition_frequency": 3});
    assert_matches_package(&[
        case(json!({}), 0.0),
        case(others, 0.1),
        with(&case(json!({}), 0.01), json!({"as_shipped": true, "tolerance": 1e-3})),
    ]);
}

#[test]
fn a_rule_in_a_programs_own_loop_sees_each_variables_name_shape_and_role() {
    #[derive(serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
    struct Options {}
    let store = nn::VarStore::new(Device::Cpu);
    let _ = nn::embedding(store.root() / "words", 5, 2, Default::default());
    let _ = nn::linear(store.root() / "head", 2, 3, Default::default());
    let _ = store.root().ones("gain", &[3, 1, 1]);
    let told = |embeddings: &[&str]| {
        let rule = Rule::new("tell", "", |_: &mut Options, setting| {
            let tell = |one: &autostep::NamedParameter| {
                format!("{} {:?} {:?}", one.name(), one.view(&setting.start()).size(), one.role())
            };
            anyhow::bail!(Vec::from_iter(setting.parameters().iter().map(tell)).join("; "))
        });
        let method = Method::new("tell").registry(Registry::default().with(rule));
        format!("{:#}", Optimizer::new(&store, method.embeddings(embeddings)).err().unwrap())
    };
    assert_eq!(
        told(&["words"]),
        "gain [3, 1, 1] Vector; head.bias [3] Vector; head.weight [3, 2] Matrix; words.weight [5, 2] Embedding"
    );
    assert!(told(&["word"]).contains("Did you mean `words`?"));
}

const NETWORK: &str = "data: digits\nmodel: [{linear: 8}, relu, linear]\nstop: {steps: 6}";

fn config(run: &Run) -> String {
    String::from_utf8(run.bytes("config.yaml")).unwrap()
}

#[test]
fn a_runs_config_pins_what_auto_chose_and_that_is_the_rule_of_that_name() {
    let sandbox = Sandbox::new();
    for (index, (change, method)) in [
        ("seed=0", "layerwise"),
        ("model=linear", "layerwise"),
        ("rule.method=relative_soap", "relative_soap"),
        ("batch_size=full", "lbfgs"),
        ("rule.method=relative_step", "relative_step"),
    ]
    .into_iter()
    .enumerate()
    {
        let auto = sandbox.run(&format!("auto{index}"), NETWORK, &[change]);
        assert!(config(&auto).contains(&format!("name: auto\n  method: {method}\n")), "{change}");
        let rule = format!("rule={method}");
        let changes =
            if change.starts_with("rule") { vec![&rule[..]] } else { vec![change, &rule] };
        assert!(
            sandbox.run(&format!("named{index}"), NETWORK, &changes).tensors() == auto.tensors()
        );
    }
    let full = config(&Run(sandbox.path("auto3")));
    sandbox.try_run("again", &full, &["batch_size=32"]).expect(0, &["auto chooses anew"]);
    assert!(config(&Run(sandbox.path("again"))).contains("method: layerwise"));
}

#[test]
fn a_sweep_that_recorded_no_method_goes_on_with_relative_step() {
    let sandbox = Sandbox::new();
    // Generated data records no `reader_version`, which would also tell a sweep's release.
    sandbox.write("spec.yaml", NETWORK.replace("digits", "{name: gaussian, samples: 200}"));
    let sweep = |out, more: &[&str]| {
        let arguments = [&["sweep", "--config", "spec.yaml", "--out", out], more].concat();
        sandbox.train(&arguments).expect(0, &[])
    };
    // As the first release left a run that it had not begun.
    sweep("new", &[]);
    let unpinned = config(&Run(sandbox.path("new/seed=0"))).replace("  method: layerwise\n", "");
    sandbox.write("old/seed=0/config.yaml", unpinned);
    sweep("old", &["--seeds", "2"]);
    sweep("named", &["--seeds", "2", "--set", "rule=relative_step"]);
    for seed in 0..2 {
        let weights = |sweep| Run(sandbox.path(&format!("{sweep}/seed={seed}"))).tensors();
        assert!(weights("old") == weights("named"));
    }
    sweep("new", &["--seeds", "2"]);
    assert!(config(&Run(sandbox.path("new/seed=1"))).contains("method: layerwise"));
}

//! Networks and baselines against PyTorch, in float64, from the same weights.

use serde_json::{Value as Json, json};

use crate::sandbox::Sandbox;

pub const EVERY_LAYER: &str = "[{conv: {channels: 5, kernel: 4, stride: 2, padding: 1, bias: no}}, \
    batch_norm, leaky_relu, {max_pool: {kernel: 3, stride: 2, padding: 1}}, {conv: 6}, elu, \
    {avg_pool: 2}, {residual: [gelu, batch_norm]}, global_avg_pool, flatten, {linear: 7}, \
    batch_norm, silu, {linear: {features: 8, bias: no}}, {residual: [{linear: 8}, tanh]}, linear]";

/// Trains each case, has PyTorch do the same, and returns PyTorch's findings.
fn compare(cases: &[Json]) -> Vec<Json> {
    let sandbox = Sandbox::new();
    sandbox.write_cifar10("cifar", 1);
    sandbox.write("words.txt", &include_bytes!("../../LICENSE-APACHE")[..1500]);
    for (index, case) in cases.iter().enumerate() {
        let model = match case["model"].as_str().unwrap() {
            "every_layer" => EVERY_LAYER,
            "layer_norms" => {
                "[{conv: {channels: 2, kernel: 8, stride: 8}}, layer_norm, flatten, layer_norm, linear]"
            }
            "bigrams" => "[{embedding: 6}, {linear: 7}, layer_norm, relu, linear]",
            "patches" => "{family: transformer, layers: 2, width: 24, heads: 3}",
            "imagenet_resnet18" => "{family: resnet, blocks: [2, 2, 2, 2], stem: imagenet}",
            name => name,
        };
        let data = match case["text"].as_str() {
            Some(path) => format!("{{name: text, path: {path}}}"),
            None => "{name: cifar10, root: cifar}".into(),
        };
        let keys = ["rule", "weight_decay", "label_smoothing", "freeze"];
        let spec = format!(
            "data: {data}\nmodel: {model}\ndtype: f64\nbatch_size: full\ndevice: cpu\n\
             stop: {{steps: {}}}\n{}",
            case["steps"],
            keys.map(|key| format!("{key}: {}\n", case[key])).concat()
        );
        sandbox.run(&format!("{index}/start"), &spec, &["stop.steps=0"]);
        sandbox.run(&format!("{index}/end"), &spec, &[]);
    }
    let findings = sandbox.python("replay.py", &["cifar", &json!(cases).to_string()]);
    let findings: Vec<Json> = serde_json::from_value(findings).unwrap();
    assert_eq!(findings.len(), cases.len());
    for (case, found) in cases.iter().zip(&findings) {
        for key in
            ["loss_error", "movement_error", "buffer_error", "test_loss_error", "accuracy_error"]
        {
            assert!(found[key].as_f64().unwrap() < 1e-9, "{key} of {case}: {found}");
        }
    }
    findings
}

#[test]
fn networks_match_in_loss_gradient_statistics_and_initialisers() {
    let models = [
        ("linear", 30_730),
        ("mlp", 3_083_010),
        ("mlp_sigmoid", 3_083_010),
        ("small_cnn", 62_006),
        ("resnet18", 11_173_962),
        ("densenet121", 6_956_298),
        ("every_layer", 819),
        ("layer_norms", 844),
        ("patches", 17_458),
        ("imagenet_resnet18", 11_181_642),
    ];
    // One step of plain SGD moves the weights by a multiple of the gradient.
    let case = |model| json!({"model": model, "rule": {"name": "sgd", "lr": 0.01}, "steps": 1});
    let findings = compare(&models.map(|(model, _)| case(model)));
    for ((model, parameters), found) in models.iter().zip(findings) {
        assert_eq!(found["parameters"], *parameters, "{model}");
        assert_eq!(found["unlike_initialisers"], json!([]), "{model}");
    }
}

#[test]
fn models_of_text_match_in_loss_gradient_and_initialisers() {
    let rule = json!({"name": "sgd", "lr": 0.1});
    let case = |model| json!({"model": model, "text": "words.txt", "rule": rule, "steps": 3, "label_smoothing": 0.1});
    for (found, parameters) in
        compare(&["tiny_gpt", "bigrams"].map(case)).iter().zip([478_976, 3647])
    {
        assert_eq!(found["parameters"], parameters);
        assert_eq!(found["unlike_initialisers"], json!([]));
    }
}

#[test]
fn frozen_modules_are_pytorchs_with_no_gradient_and_in_evaluation_mode() {
    let rule = json!({"name": "sgd", "lr": 0.01, "momentum": 0.9});
    let case = |(model, freeze): (&str, &[&str])| json!({"model": model, "freeze": freeze, "rule": rule, "steps": 3, "weight_decay": 0.1});
    compare(&[
        case(("every_layer", &["0", "1", "13"])),
        case(("imagenet_resnet18", &["conv1", "bn1", "layer1", "layer3.0"])),
    ]);
}

#[test]
fn baselines_match_torch_optim_and_its_schedulers() {
    let rules = [
        json!({"name": "sgd"}),
        json!({"name": "sgd", "lr": 0.05, "momentum": 0.9, "dampening": 0.2}),
        json!({"name": "sgd", "lr": 0.05, "momentum": 0.9, "nesterov": true}),
        json!({"name": "sgd", "lr": 0.05, "momentum": 0.5, "schedule": {"name": "cosine"}}),
        json!({"name": "sgd", "lr": 0.05, "schedule": {"name": "linear", "warmup": 4}}),
        json!({"name": "sgd", "lr": 0.05, "schedule": {"name": "step", "every": 5, "factor": 0.5}}),
        json!({"name": "sgd", "lr": 0.05, "schedule": {"name": "inverse_sqrt"}}),
        json!({"name": "adam"}),
        json!({"name": "adam", "betas": [0.8, 0.9], "eps": 1e-4, "schedule": {"name": "inverse"}}),
        json!({"name": "adamw", "lr": 0.003, "schedule": {"name": "cosine", "warmup": 3}}),
        json!({"name": "adagrad"}),
        json!({"name": "sgd", "lr": 0.5, "momentum": 0.9, "clip_norm": 0.4}),
        json!({"name": "adam", "clip_norm": 0.5}),
        json!({"name": "adamw", "clip_norm": 0.5}),
        json!({"name": "adagrad", "clip_norm": 0.5}),
        json!({"name": "adagrad", "lr_decay": 0.1, "initial_accumulator_value": 0.2}),
    ];
    let case =
        |rule| json!({"model": "small_cnn", "rule": rule, "steps": 12, "weight_decay": 0.03});
    compare(&rules.map(case));
}

#[test]
fn label_smoothing_is_pytorchs_in_training_and_stays_out_of_the_test_loss() {
    let rule = json!({"name": "sgd", "lr": 0.05});
    compare(&[json!({"model": "small_cnn", "rule": rule, "steps": 3, "label_smoothing": 0.2})]);
}

#[test]
fn the_benchmarks_peers_take_the_same_steps_as_our_rules() {
    let sandbox = Sandbox::new();
    // Five samples, so that every batch is the whole set, however it is shuffled.
    sandbox.write_cifar10("cifar", 1);
    let spec = "data: {name: cifar10, root: cifar}\nmodel: small_cnn\ndtype: f64\nstop: {steps: 4}";
    sandbox.run("start", spec, &["stop.steps=0"]);
    sandbox.run("adaptive_sgd", spec, &["rule={name: adaptive_sgd, initial_step: 1e-3}"]);
    sandbox.run("armijo_batch", spec, &["rule=armijo_batch"]);
    let adamw = "rule={name: adamw, lr: 0.01, schedule: {name: cosine, warmup: 2, steps: 40}}";
    sandbox.run("adamw", spec, &[adamw, "weight_decay=0.01"]);
    let errors = sandbox.python("check_peers.py", &["cifar", "4"]);
    for peer in ["authors", "tuned", "adamw", "armijo", "transformer"] {
        assert!(errors[peer].as_f64().unwrap() < 1e-9, "{errors}");
    }
}

#[test]
fn tuning_free_peers_match_their_authors_packages_step_for_step() {
    let cases = json!([
        {"rule": "schedule_free", "class": "AdamWScheduleFree", "options": {}},
        {"rule": {"name": "schedule_free", "warmup": 7, "momentum": 0.8, "beta2": 0.9, "lr": 0.001},
         "class": "AdamWScheduleFree",
         "options": {"warmup_steps": 7, "betas": [0.8, 0.9], "lr": 0.001, "weight_decay": 0.1}},
        {"rule": {"name": "schedule_free", "variant": "sgd", "lr": 0.05, "warmup": 3},
         "class": "SGDScheduleFree",
         "options": {"lr": 0.05, "warmup_steps": 3, "weight_decay": 0.01}},
        {"rule": "prodigy", "class": "Prodigy", "options": {}},
        {"rule": {"name": "prodigy", "lr": 0.5, "initial_distance": 1e-4, "betas": [0.8, 0.99]},
         "class": "Prodigy",
         "options": {"lr": 0.5, "d0": 1e-4, "betas": [0.8, 0.99], "weight_decay": 0.1}},
        {"rule": "dog", "class": "DoG", "options": {}, "averages": true},
        {"rule": {"name": "dog", "initial_distance": 1e-3, "average": false},
         "class": "DoG", "options": {"reps_rel": 1e-3, "weight_decay": 0.01}},
    ]);
    let sandbox = Sandbox::new();
    sandbox.write_cifar10("cifar", 1);
    let spec = "data: {name: cifar10, root: cifar}\nmodel: small_cnn\ndtype: f64\nbatch_size: full";
    sandbox.run("start", spec, &["stop.steps=0"]);
    for (index, case) in cases.as_array().unwrap().iter().enumerate() {
        let decay = case["options"]["weight_decay"].as_f64().unwrap_or(0.0);
        let spec = format!("{spec}\nrule: {}\nweight_decay: {decay}", case["rule"]);
        sandbox.run(&index.to_string(), &spec, &["stop.steps=30"]);
    }
    let findings = sandbox.python("authors_packages.py", &["cifar", &cases.to_string()]);
    for (index, case) in cases.as_array().unwrap().iter().enumerate() {
        let found = &findings[index];
        assert_eq!(found["steps"], 30, "{case}");
        for key in ["loss_error", "error"] {
            assert!(found[key].as_f64().unwrap() < 1e-9, "{key} of {case}: {found}");
        }
    }
}

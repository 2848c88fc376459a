//! Going on from trained weights, with some of them frozen.

use crate::sandbox::{Run, Sandbox};

const SPEC: &str = "data: {name: digits, train_limit: 300}\nbatch_size: 30\nstop: {steps: 20}\n\
    model: {family: resnet, blocks: [1, 1], width: 8}";

#[test]
fn frozen_weights_and_their_statistics_stay_through_a_resume_and_into_predictions() {
    let sandbox = Sandbox::new();
    let first = sandbox.run("first", SPEC, &[]);
    let changes =
        ["init=first/model.safetensors", "freeze=['*', '!layer2', '!fc']", "weight_decay=0.1"];
    let (tuned, before) = (sandbox.run("tuned", SPEC, &changes), first.tensors());
    for (name, value) in tuned.tensors() {
        let is_trained = name.starts_with("layer2.") || name.starts_with("fc.");
        assert_eq!(value != before[&name], is_trained, "{name}");
    }
    assert_eq!(tuned.result("parameters"), f64::from(1152 + 2304 + 128 + 3 * 32 + 170));
    assert_eq!(sandbox.eval(&["tuned"])["test_loss"], tuned.result("test_loss"));

    sandbox.run("broken", SPEC, &[&changes[..], &["stop.steps=7"]].concat());
    std::fs::remove_dir_all(first.0).unwrap();
    sandbox
        .train(&["--resume", "broken", "--set", "freeze=fc"])
        .expect(2, &["`freeze` has changed"]);
    sandbox.train(&["--resume", "broken", "--set", "stop.steps=20"]).expect(0, &[]);
    assert!(Run(sandbox.path("broken")).tensors() == tuned.tensors());
}

#[test]
fn a_given_mean_and_std_are_torchvisions_and_slips_are_refused() {
    let sandbox = Sandbox::new();
    sandbox.write_cifar10("cifar", 2);
    let data = "data={name: cifar10, root: cifar, mean: [0.485, 0.456, 0.406], std: 0.25}";
    let input =
        sandbox.run("run", SPEC, &[data, "stop.steps=1"]).json("preprocessing.json")["input"]
            .take();
    assert_eq!([&input["mean"][1], &input["factor"][2]], [0.456 * 255.0, 1.0 / 63.75]);
    let cases: [(&[&str], &[&str]); 10] = [
        (&[data, "data.mean=[124, 116, 104]", "data.std=58"], &["far from the images' own"]),
        (&[data, "data.mean=[0.4, 0.5]"], &["2 values", "3 channels"]),
        (&[data, "data.std=null"], &["go together"]),
        (&["freeze=[conv1, layr1]"], &["freeze", "Did you mean `layer1`?"]),
        (&["freeze=!fc"], &["in quotes, as \"!fc\""]),
        (&["freeze=[*.bias]"], &["in quotes"]),
        (&["freeze='*'"], &["freeze", "no weight to train"]),
        (&["model=null", "data=gaussian", "problem=logistic", "freeze=x"], &["only for a `model`"]),
        (&["model=linear", "data=gaussian", "test_flips=yes"], &["test_flips", "is for images"]),
        (&["label_smoothing=1"], &["less than 1"]),
    ];
    for (changes, parts) in cases {
        sandbox.try_run("no", SPEC, changes).expect(2, parts);
    }
}

const MLP: &str = "data: digits\nmodel: [{linear: 128}, relu, {linear: 128}, relu, linear]\n\
    stop: {steps: 200}";

#[test]
fn auto_judges_what_init_loaded_and_goes_on_with_that_verdict_after_a_resume() {
    let sandbox = Sandbox::new();
    let first = sandbox.run("first", MLP, &[]);
    sandbox.run("untrained", MLP, &["stop.steps=0"]);
    let init = "init={path: first/model.safetensors, skip: 4}";
    for (index, (changes, finding)) in [
        (&[init][..], "4 pretrained, 2 new (`4.weight`, `4.bias`)"),
        (&["init=first/model.safetensors"], ": 6 pretrained."),
        (&["init=untrained/model.safetensors"], ": 6 new."),
        (&[init, "rule.pretrained=0"], "2 pretrained (`0.weight`, `0.bias`), 4 new"),
        (&["rule.pretrained=true"], ": 6 pretrained."),
    ]
    .into_iter()
    .enumerate()
    {
        let said =
            sandbox.try_run(&format!("run{index}"), MLP, changes).expect(0, &[finding]).stderr;
        assert_eq!(said.matches("taken to be").count(), 1, "{said}");
        let accuracy = Run(sandbox.path(&format!("run{index}"))).result("test_accuracy");
        assert!(accuracy > first.result("test_accuracy") - 0.04, "{changes:?}: {accuracy}");
    }
    sandbox.run("broken", MLP, &[init, "stop.steps=9"]);
    sandbox.train(&["--resume", "broken", "--set", "stop.steps=200"]).expect(0, &[]);
    assert!(Run(sandbox.path("broken")).tensors() == Run(sandbox.path("run0")).tensors());
}

#[test]
fn groups_give_their_weights_a_step_and_a_decay_of_their_own() {
    let sandbox = Sandbox::new();
    let start = sandbox.run("start", MLP, &["stop.steps=0"]).tensors();
    for (name, rule, lr) in [
        ("auto", "auto", 1.0),
        ("sgd", "{name: sgd, lr: 0.1, momentum: 0.9}", 0.1),
        ("adamw", "adamw", 1e-3),
    ] {
        let run = |out: &str, more: &[&str]| {
            let common =
                [&format!("rule={rule}")[..], "stop.steps=6", "dtype=f64"].map(String::from);
            let changes =
                Vec::from_iter(common.iter().map(String::as_str).chain(more.iter().copied()));
            sandbox.run(&format!("{name}/{out}"), MLP, &changes)
        };
        // The last group to set a key decides.
        let groups = format!(
            "param_groups=[{{params: '*', lr: 7, weight_decay: 0.1}}, {{params: '*.bias', lr: {lr}}}, {{params: '*.weight', lr: {lr}}}]"
        );
        let [plain, decayed, grouped] =
            [("plain", "seed=0"), ("decayed", "weight_decay=0.1"), ("grouped", &groups)]
                .map(|(out, change)| run(out, &[change]).result("test_loss"));
        assert!((grouped - decayed).abs() < 1e-10 && (plain - decayed).abs() > 1e-5, "{name}");

        let held = run("held", &["param_groups=[{params: 2, lr: 0}]", "dtype=f32"]);
        for (weight, value) in held.tensors() {
            assert_eq!(value == start[&weight], weight.starts_with("2."), "{name}: {weight}");
        }
    }
}

#[test]
fn options_and_groups_that_cannot_work_are_refused() {
    let cases: [(&[&str], &[&str]); 8] = [
        (&["param_groups=[{params: 9, lr: 1}]"], &["param_groups", "matches no weight"]),
        (&["param_groups=[{params: 0, lr: 2e-5}]"], &["a factor", "looks like a learning rate"]),
        (&["param_groups=[{params: 0, lr: -1}]"], &["param_groups.0.lr", "0 or more"]),
        (&["param_groups=[{lr: 1}]"], &["`params` is missing"]),
        (&["param_groups=[{params: 0, lr: 1}]", "rule=adgd"], &["no parameter groups", "adamw"]),
        (&["rule.pretrained=[encoder]"], &["`pretrained`", "matches no weight"]),
        (&["rule.schedule=cosine", "batch_size=full"], &["lbfgs", "takes no `schedule`"]),
        (&["rule.pretrained=true", "rule.method=relative_soap"], &["takes no `pretrained`"]),
    ];
    for (changes, parts) in cases {
        Sandbox::new().try_run("no", MLP, changes).expect(2, parts);
    }
}

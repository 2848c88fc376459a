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
    let cases: [(&[&str], &[&str]); 9] = [
        (&[data, "data.mean=[124, 116, 104]", "data.std=58"], &["far from the images' own"]),
        (&[data, "data.mean=[0.4, 0.5]"], &["2 values", "3 channels"]),
        (&[data, "data.std=null"], &["go together"]),
        (&["freeze=[conv1, layr1]"], &["freeze", "Did you mean `layer1`?"]),
        (&["freeze=!fc"], &["in quotes, as \"!fc\""]),
        (&["freeze=[*.bias]"], &["in quotes"]),
        (&["freeze='*'"], &["freeze", "no weight to train"]),
        (&["model=null", "data=gaussian", "problem=logistic", "freeze=x"], &["only for a `model`"]),
        (&["label_smoothing=1"], &["less than 1"]),
    ];
    for (changes, parts) in cases {
        sandbox.try_run("no", SPEC, changes).expect(2, parts);
    }
}

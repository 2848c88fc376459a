//! Ordinary networks from PyTorch, which take sequences, tokens or text, or are traced or frozen.

use serde_json::Value as Json;

use crate::sandbox::{Exit, Run, Sandbox};

pub struct Scripts {
    pub sandbox: Sandbox,
    /// Each network's arrays.
    data: Json,
}

impl Scripts {
    pub fn new() -> Self {
        let sandbox = Sandbox::new();
        Self { data: sandbox.python("scripted.py", &["write"]), sandbox }
    }

    pub fn spec(&self, name: &str) -> String {
        let data = match self.data[name].as_str().unwrap() {
            "text" => "{name: paradise_lost, context: 16, train_limit: 300, test_limit: 9}".into(),
            arrays => format!("{{name: npz, path: {arrays}.npz}}"),
        };
        format!(
            "data: {data}\nmodel: {{torchscript: {name}.pt}}\nbatch_size: 32\nstop: {{steps: 200}}"
        )
    }

    fn train(&self, name: &str, changes: &[&str]) -> Exit {
        _ = std::fs::remove_dir_all(self.sandbox.path(name));
        self.sandbox.try_run(name, &self.spec(name), changes)
    }

    fn run(&self, name: &str) -> Run {
        Run(self.sandbox.path(name))
    }

    fn input(&self, name: &str) -> Json {
        self.run(name).json("preprocessing.json")["input"].take()
    }
}

#[test]
fn each_network_gets_the_datas_own_shape_and_type_and_scores_as_in_pytorch() {
    let scripts = Scripts::new();
    let cases: [(&str, &[&str]); 18] = [
        ("traced_lstm", &[]),
        ("embedding", &[]),
        ("sparse_embedding", &["data.standardize=false"]),
        ("lstm_dropout", &["data.sequences=true"]),
        ("traced_rnn", &[]),
        ("attention", &[]),
        ("traced_attention", &[]),
        ("own_state", &[]),
        ("conv1d", &["model.input_shape=[5, 12]"]),
        ("channels_last", &[]),
        ("casts", &[]),
        ("fields", &[]),
        ("mixed", &[]),
        ("indexes", &[]),
        ("rotary", &[]),
        ("tuple", &[]),
        ("dict", &[]),
        ("traced_backbone", &["freeze=0"]),
    ];
    for (name, changes) in cases {
        let stderr = scripts.train(name, changes).expect(0, &[]).stderr;
        // Some do overfit in 20 epochs, which is no doubt about how they are fed.
        let mut doubts = stderr.lines().filter(|line| !line.contains("has overfitted"));
        assert!(!doubts.any(|line| line.contains("warning")), "{name}: {stderr}");
    }
    let names = cases.map(|(name, _)| name);
    let losses = scripts.sandbox.python("scripted.py", &[&["score"], &names[..]].concat());
    for (index, name) in names.into_iter().enumerate() {
        let (run, arrays) = (scripts.run(name), scripts.data[name].as_str().unwrap());
        assert!(run.result("test_accuracy") > 0.7, "{name}: {}", run.summary());
        assert!((run.result("test_loss") - losses[index].as_f64().unwrap()).abs() < 1e-4, "{name}");
        let again = scripts.sandbox.eval(&[name, "--input", &format!("{arrays}.npz")]);
        assert!((run.result("test_loss") - again["loss"].as_f64().unwrap()).abs() < 1e-4, "{name}");
        let has_tokens = ["tokens", "fields"].contains(&arrays);
        assert_eq!(scripts.input(name)["tokens"] == 50, has_tokens, "{name}");
    }
    // Whole numbers that a network computes with are standardised, unless the spec says otherwise.
    for (changes, has_tokens) in [(&[][..], false), (&["model.input_dtype=int64"], true)] {
        scripts.train("counts", changes).expect(0, &[]);
        assert_eq!(scripts.input("counts")["mean"][0] == 0.0, has_tokens);
    }
}

#[test]
fn a_sequences_features_are_standardised_each_by_itself() {
    let scripts = Scripts::new();
    let loss = |changes: &[&str]| {
        scripts.train("traced_lstm", changes).expect(0, &[]);
        scripts.run("traced_lstm").result("test_loss")
    };
    let [even, uneven] = ["series", "scales"].map(|name| {
        loss(&[&format!("data.path={name}.npz"), "data.sequences=true", "stop.steps=20"])
    });
    assert!((even - uneven).abs() < 1e-3, "{even} {uneven}");
    scripts
        .train("traced_lstm", &["data.path=scales.npz", "stop.steps=1"])
        .expect(0, &["data.sequences"]);
}

#[test]
fn a_network_that_does_not_fit_is_refused_with_each_form_that_was_tried() {
    let scripts = Scripts::new();
    let cases: [(&str, &[&str], &[&str]); 14] = [
        ("traced_gru_dropout", &[], &["recurrent dropout of module `body`", "training mode"]),
        ("traced_inside_scripted", &[], &["BatchNorm of module `0.1`", "torch.jit.script"]),
        ("traced_attention_dropout", &[], &["dropout of module `0.", "training mode"]),
        ("traced_backbone", &[], &["evaluation mode", "`freeze`"]),
        // Unchecked, the operator would write out of bounds in each of these three.
        (
            "traced_lstm",
            &["data.path=photos.npz"],
            &["[16, 3, 6, 6] of float32", "[16, 108]", "[16, 6, 6, 3]"],
        ),
        ("traced_lstm", &["model.input_shape=[6, 10]"], &["the last of 5", "[16, 6, 10]"]),
        ("fixed_batch", &[], &["a state of [1, 3, 16]"]),
        ("traced_lstm", &["model.input_shape=[16, 12, 5]"], &["without the batch's axis"]),
        ("own_state", &["dtype=f64"], &["dtype=x.dtype"]),
        ("small_embedding", &[], &["tokens from 0 to 49", "embedding"]),
        ("mixed", &["data.path=halves.npz"], &["data.standardize"]),
        ("complex_weight", &[], &["`turns`", "real"]),
        ("other_dict", &[], &["`hidden`, `scores`", "`logits`"]),
        (
            "embedding",
            &["data.path=halves.npz", "model.input_dtype=int64"],
            &["halves.npz, index 0", "no token"],
        ),
    ];
    for (name, changes, parts) in cases {
        let exit =
            scripts.train(name, changes).expect(2, &[parts, &[&format!("{name}.pt")]].concat());
        assert_eq!(exit.stderr.lines().count(), 1, "{}", exit.stderr);
    }
    scripts.train("mixed", &["data.path=halves.npz", "data.standardize=false"]).expect(0, &[]);
}

#[test]
fn real_samples_show_dropout_a_softmax_and_a_look_at_the_answers() {
    let scripts = Scripts::new();
    let whole = ["batch_size=full", "data.standardize=false"];
    scripts.train("log_then_dropout", &whole).expect(0, &[]);
    assert_eq!(scripts.run("log_then_dropout").summary()["status"], "finished");
    scripts
        .train("log_then_dropout", &[&whole[..], &["rule=lbfgs"]].concat())
        .expect(2, &["dropout"]);
    scripts.train("log_then_dropout", &[]).expect(2, &["NaN", "data.standardize"]);
    scripts.train("ends_in_softmax", &[]).expect(0, &["warning: the network ends in a softmax"]);
    scripts.train("ends_in_sigmoid", &[]).expect(0, &["warning: the network ends in a sigmoid"]);
    scripts.train("looks_ahead", &["stop.steps=1"]).expect(0, &["later bytes"]);
    assert!(!scripts.train("bytes", &[]).expect(0, &[]).stderr.contains("warning"));
    assert!(scripts.run("bytes").result("test_bits_per_byte") < 5.0);
    let written = scripts.sandbox.train(&["predict", "bytes", "--prompt", "Of", "--length", "30"]);
    assert!(written.expect(0, &[]).stdout.starts_with("Of"));
}

#[test]
fn freeze_holds_a_scripted_backbone_and_its_statistics() {
    let scripts = Scripts::new();
    scripts.train("frozen_batch_norm", &[]).expect(0, &["`0.1`", "will move", "`freeze`"]);
    for name in ["frozen_batch_norm", "backbone"] {
        let after = |steps: &str| {
            scripts.train(name, &["freeze=0", steps]).expect(0, &[]);
            scripts.run(name).tensors()
        };
        let (start, end) = (after("stop.steps=0"), after("stop.steps=30"));
        for (key, value) in &start {
            assert_eq!(end[key] == *value, key.starts_with("0."), "{name}: {key}");
        }
        after("stop.steps=11");
        scripts.sandbox.train(&["--resume", name, "--set", "stop.steps=30"]).expect(0, &[]);
        assert!(scripts.run(name).tensors() == end, "{name}");
    }
    scripts.train("backbone", &["freeze=backbone"]).expect(2, &["freeze", "matches no weight"]);
}

//! Next-byte prediction, and the other uses of embeddings and transformers.

use std::io::Write;

use flate2::write::GzEncoder;

use crate::sandbox::{Run, Sandbox};
use crate::torchscript::Scripts;

const SMALL: &str = "model: {family: transformer, layers: 1, width: 32, heads: 2}\nbatch_size: 8";
const LINE: &str = "Grüße an die quick brown fox.\n";

fn spec(file: &str) -> String {
    format!("data: {{name: text, path: {file}, context: 16}}\n{SMALL}\nstop: {{steps: 300}}")
}

fn learned() -> (Sandbox, Run) {
    let sandbox = Sandbox::new();
    sandbox.write("lines.txt", LINE.repeat(100));
    let run = sandbox.run("run", &spec("lines.txt"), &["data.augment=true", "data.validation=0.1"]);
    (sandbox, run)
}

#[test]
fn a_text_is_learned_scored_in_bits_and_continued() {
    let (sandbox, run) = learned();
    assert!(run.result("test_accuracy") > 0.9);
    for split in ["test", "validation"] {
        let bits = run.result(&format!("{split}_bits_per_byte"));
        assert_eq!(bits, run.result(&format!("{split}_loss")) / std::f64::consts::LN_2);
        assert_eq!(run.curve(&format!("{split}/bits_per_byte")).last(), Some(&bits));
    }
    assert_eq!(sandbox.eval(&["run"])["test_bits_per_byte"], run.result("test_bits_per_byte"));
    sandbox.write("other.txt", "Nothing in this sentence is like the training text.");
    assert!(
        sandbox.eval(&["run", "--input", "other.txt"])["bits_per_byte"].as_f64().unwrap() > 5.0
    );

    std::fs::remove_file(sandbox.path("lines.txt")).unwrap();
    let predict = |flags: &str| {
        sandbox.train(&Vec::from_iter(["predict", "run"].into_iter().chain(flags.split(' '))))
    };
    let written = |flags: &str| predict(flags).expect(0, &[]).stdout;
    let length = 3 * LINE.len() - "Grüß".len();
    assert_eq!(
        written(&format!("--prompt Grüß --temperature 0 --length {length}")),
        LINE.repeat(3) + "\n"
    );
    sandbox.write("prompt.txt", LINE.repeat(2));
    assert_eq!(written("--input prompt.txt --temperature 0 --length 4"), LINE.repeat(2) + "Grü\n");
    let [first, again, other] =
        [1, 1, 2].map(|seed| written(&format!("--temperature 3 --seed {seed}")));
    assert!(first == again && first != other);
    predict("--out prompt.txt").expect(2, &["prompt.txt exists"]);
    predict("--temperature -1").expect(2, &["0 or more"]);
}

#[test]
fn the_end_is_held_out_and_no_output_sees_a_later_byte() {
    let sandbox = Sandbox::new();
    // Fair coin flips, and at the end, other letters.
    let flips = |seed, first| crate::sandbox::noise(seed).map(move |byte| first + byte % 2);
    sandbox.write(
        "flips.txt",
        Vec::from_iter(flips(0, b'a').take(90_000).chain(flips(1, b'x').take(10_000))),
    );
    let run = sandbox.run("run", &spec("flips.txt"), &["data.validation=0.1"]);
    assert!((0.98..1.1).contains(&run.result("validation_bits_per_byte")), "{}", run.summary());
    assert!(run.result("test_accuracy") < 0.01);
}

#[test]
fn a_texts_encoding_and_compression_do_not_matter_and_unfit_ones_are_named() {
    let (sandbox, text) = (Sandbox::new(), LINE.repeat(20));
    let mut packed = GzEncoder::new(Vec::new(), Default::default());
    packed.write_all(text.as_bytes()).unwrap();
    let marked = format!("\u{feff}{text}");
    let wide = Vec::from_iter(marked.encode_utf16().flat_map(u16::to_le_bytes));
    let files = [text.into_bytes(), marked.into_bytes(), wide, packed.finish().unwrap()];
    let weights = Vec::from_iter(files.iter().enumerate().map(|(index, bytes)| {
        sandbox.write("text", bytes);
        sandbox.run(&index.to_string(), &spec("text"), &["stop.steps=2"]).tensors()
    }));
    assert!(weights.iter().all(|each| *each == weights[0]));
    let refused = |changes: &[&str], parts: &[&str]| {
        sandbox.try_run("no", &spec("text"), changes).expect(2, parts)
    };
    refused(&["data.context=5000"], &["text has 640 bytes", "data.context"]);
    refused(&["data.context=400"], &["data.context", "data.test"]);
    refused(&["data.path=null"], &["`path` is missing"]);
    refused(&["model=mlp"], &["tokens", "`embedding`"]);
    refused(&["model=[{embedding: 4}, flatten, linear]"], &["each of 16 steps", "no `flatten`"]);
    refused(&["model.heads=5"], &["5 `heads`", "32"]);
    refused(&["model=null", "problem=logistic"], &["rows of features"]);
}

#[test]
fn built_in_layers_take_tokens_and_sequences() {
    let sandbox = Scripts::new().sandbox;
    let lookup = "model=[{embedding: 4}, layer_norm, flatten, linear]";
    let spec = format!("data: {{name: npz, path: tokens.npz}}\n{SMALL}\nstop: {{steps: 600}}");
    let cases: [(&str, &[&str]); 3] = [
        ("tokens.npz", &[lookup]),
        ("tokens.npz", &[]),
        ("scales.npz", &["data.path=scales.npz", "data.sequences=true"]),
    ];
    for (index, (file, changes)) in cases.into_iter().enumerate() {
        let run = sandbox.run(&index.to_string(), &spec, changes);
        assert!(run.result("test_loss") < 0.3, "{changes:?}: {}", run.summary());
        let again = sandbox.eval(&[&index.to_string(), "--input", file]);
        assert_eq!(again["accuracy"], run.result("test_accuracy"), "{changes:?}");
    }
    let refused =
        |changes: &[&str], parts: &[&str]| sandbox.try_run("no", &spec, changes).expect(2, parts);
    refused(&["data.path=rows.npz"], &["rows.npz, index 0", "no token", "mlp"]);
    refused(
        &["model=[{embedding: {features: 4, tokens: 49}}, flatten, linear]"],
        &["index 79", "token 49"],
    );
    refused(&["model=[{embedding: 4}, linear]"], &["after a `flatten`"]);
    refused(&["data=digits", "model.patch=3"], &["patches of 3", "8×8"]);
    sandbox
        .train(&["predict", "0", "--input", "halves.npz"])
        .expect(2, &["halves.npz, index 0", "no token"]);
    sandbox.train(&["predict", "0", "--prompt", "a"]).expect(2, &["model of text"]);
    sandbox.train(&["predict", "0"]).expect(2, &["--input"]);
}

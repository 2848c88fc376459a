//! Input past each stated limit is refused, under a memory cap far below what it asks for.
#![cfg(target_os = "linux")]

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use crate::sandbox::Sandbox;

const ON_ROWS: &str = "data: {name: libsvm, path: rows}\nproblem: logistic";

#[track_caller]
fn assert_refused(sandbox: &Sandbox, spec: &str, parts: &[&str]) {
    sandbox.write("spec.yaml", spec);
    sandbox
        .train_limited("-d 500000", &["--config", "spec.yaml", "--device", "cpu"])
        .expect(2, parts);
}

/// A gzip file of `mebibytes` MiB of `byte`, after `head`.
fn bomb(head: &[u8], byte: u8, mebibytes: usize) -> Vec<u8> {
    let gzip = |bytes: &[u8]| {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::best());
        encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
    };
    [gzip(head), gzip(&vec![byte; 1 << 20]).repeat(mebibytes)].concat()
}

#[test]
fn specs() {
    let sandbox = Sandbox::new();
    assert_refused(
        &sandbox,
        &"# padding\n".repeat(110_000),
        &["spec.yaml", "limit of 1048576 bytes"],
    );
    sandbox
        .train_limited("-d 500000", &["--config", "/dev/zero"])
        .expect(2, &["limit of 1048576 bytes"]);
    assert_refused(
        &sandbox,
        &format!("model: {}{}", "[".repeat(40), "]".repeat(40)),
        &["limit of 32 levels"],
    );
    assert_refused(&sandbox, &format!("model: {}", "[".repeat(500_000)), &["line 1", "limit"]);
    assert_refused(&sandbox, &"- ".repeat(400_000), &["limit of 32 levels"]);

    let level =
        |n: usize| format!("a{n}: &a{n} [{}]\n", vec![format!("*a{}", n - 1); 10].join(", "));
    let laughs = format!("a0: &a0 ha\n{}", String::from_iter((1..12).map(level)));
    assert_refused(&sandbox, &laughs, &["line 6", "limit of 100000 values"]);

    for n in 0..30 {
        sandbox.write(&format!("{n}.yaml"), format!("extends: [{0}.yaml, {0}.yaml]", n + 1));
    }
    sandbox.write("30.yaml", "seed: 1");
    assert_refused(&sandbox, "extends: 0.yaml", &["limit of 64 files"]);
}

#[test]
fn sizes_that_a_spec_asks_for() {
    let sandbox = Sandbox::new();
    for (spec, part) in [
        ("data: digits\nmodel: [{linear: 1e6}, {linear: 1e6}, linear]", "4000000000 parameters"),
        ("data: digits\nmodel: [{conv: {channels: 1e6, padding: 1000}}]", "values a sample"),
        ("data: {name: gaussian, samples: 1e6, features: 1e6}\nproblem: logistic", "100000000"),
        ("problem: {name: power, dimension: 1e12}", "from 1 to 1000000"),
    ] {
        assert_refused(&sandbox, spec, &[part]);
    }
    sandbox.write("ratings", String::from_iter((0..20_000).map(|id| format!("{id} {id} 3\n"))));
    let completion = "data: {name: ratings, path: ratings}\nproblem: matrix_completion\nrule: gd";
    assert_refused(&sandbox, completion, &["20000 × 20000", "limit of 200000000"]);
}

#[test]
fn feature_indices() {
    let sandbox = Sandbox::new();
    for index in ["100000001", "4294967297", "99999999999999999999999"] {
        sandbox.write("rows", format!("1 1:1\n-1 {index}:1\n"));
        assert_refused(&sandbox, ON_ROWS, &["rows, line 2", "limit of 100000000"]);
    }
}

#[test]
fn sizes_that_a_header_claims() {
    let sandbox = Sandbox::new();
    for file in ["train-labels-idx1", "t10k-images-idx3", "t10k-labels-idx1"] {
        sandbox.write(&format!("set/{file}-ubyte"), "");
    }
    let header = |sides: [u32; 3]| {
        [[0, 0, 8, 3].as_slice(), sides.map(u32::to_be_bytes).as_flattened()].concat()
    };
    for (file, part) in [
        (header([u32::MAX; 3]), "over the limit of 8589934592 bytes"),
        (header([10_000_000, 28, 28]), "truncated"),
        (bomb(&header([10_000_000, 28, 28]), 0, 8000), "200 times its size"),
    ] {
        sandbox.write("set/train-images-idx3-ubyte", file);
        assert_refused(
            &sandbox,
            "data: {name: mnist, root: set}\nmodel: linear",
            &["train-images", part],
        );
    }

    let run = sandbox.run("run", "problem: quadratic\nstop: {steps: 1}", &[]);
    let claim = [&(1u64 << 40).to_le_bytes(), &run.bytes("checkpoint.safetensors")[8..]].concat();
    sandbox.write("run/checkpoint.safetensors", claim);
    sandbox
        .train_limited("-d 500000", &["--resume", "run"])
        .expect(2, &["checkpoint.safetensors is damaged"]);
}

#[test]
fn decompressed_sizes_and_line_lengths() {
    let sandbox = Sandbox::new();
    sandbox.write("rows", bomb(b"1 1:1\n", b'\n', 8000));
    assert_refused(&sandbox, ON_ROWS, &["rows", "200 times its size"]);
    sandbox.write("rows", vec![b' '; 65 << 20]);
    assert_refused(&sandbox, ON_ROWS, &["rows, line 1", "limit of 67108864 bytes"]);
    assert_refused(&sandbox, &ON_ROWS.replace("rows", "/dev/zero"), &["binary data"]);
}

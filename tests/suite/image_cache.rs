//! Sets of images that are decoded once, into a file.

use std::fs;
use std::path::PathBuf;

use crate::sandbox::{Exit, Run, Sandbox};

const SPEC: &str = "data: {name: image_folder, path: photos, size: 12, augment: yes, validation: 0.2}\n\
    model: [{conv: 2}, relu, linear]\nbatch_size: 8\nstop: {steps: 4}";
const CACHED: &[&str] = &["data.cache=true"];

fn cached(sandbox: &Sandbox) -> Vec<PathBuf> {
    let files = sandbox.path(".cache/autostep/data/decoded").read_dir().unwrap();
    files
        .map(|file| file.unwrap().path())
        .filter(|path| path.extension().unwrap() != "lock")
        .collect()
}

fn decodes(exit: Exit) -> bool {
    exit.expect(0, &[]).stderr.contains("decoding")
}

#[test]
fn a_run_is_the_same_from_the_cache_which_follows_its_files_and_survives_damage() {
    let sandbox = Sandbox::new();
    sandbox.write_photos("photos", 30, 20);
    let in_memory = sandbox.run("memory", SPEC, &[]).tensors();
    assert!(!sandbox.path(".cache").exists());
    let check = |out: &str, is_decoded: bool| {
        assert_eq!(decodes(sandbox.try_run(out, SPEC, CACHED)), is_decoded, "{out}");
        assert!(
            Run(sandbox.path(out)).tensors() == in_memory && cached(&sandbox).len() == 1,
            "{out}"
        );
    };
    check("first", true);
    check("second", false);
    sandbox
        .train(&["--resume", "second", "--set", "data.cache=false", "--set", "stop.steps=5"])
        .expect(0, &[]);

    // As a killed process, or a full disk, would leave things.
    let file = cached(&sandbox).remove(0);
    let whole = fs::read(&file).unwrap();
    fs::write(file.with_extension("partial"), &whole[..100]).unwrap();
    fs::write(&file, &whole[..whole.len() - 1]).unwrap();
    check("cut", true);
    fs::write(&file, vec![0; whole.len()]).unwrap();
    check("zeroed", true);

    fs::copy(sandbox.path("photos/0/0.png"), sandbox.path("photos/0/3.png")).unwrap();
    assert!(decodes(sandbox.try_run("changed", SPEC, CACHED)) && cached(&sandbox).len() == 1);
    sandbox.train(&["--resume", "first"]).expect(2, &["the data has changed"]);
    sandbox.write("photos/0/3.png", "no image");
    sandbox.try_run("bad", SPEC, CACHED).expect(2, &["3.png", "Replace or remove"]);
    assert!(cached(&sandbox).is_empty());
}

#[test]
fn runs_that_start_together_decode_once() {
    let sandbox = Sandbox::new();
    sandbox.write_photos("photos", 60, 40);
    sandbox.write("spec.yaml", SPEC);
    let runs = ["a", "b", "c"]
        .map(|out| sandbox.spawn(&["--config", "spec.yaml", "--out", out, "--set", CACHED[0]]));
    let said = runs.map(|run| Exit::from(run.wait_with_output().unwrap()).expect(0, &[]).stderr);
    assert_eq!(said.iter().filter(|said| said.contains("later runs reuse")).count(), 1);
    assert!(
        ["b", "c"]
            .iter()
            .all(|out| Run(sandbox.path(out)).tensors() == Run(sandbox.path("a")).tensors())
    );
}

#[test]
fn a_large_set_trains_and_predicts_in_less_memory_than_its_pixels() {
    let sandbox = Sandbox::new();
    sandbox.write_photos("photos", 2400, 2);
    // These are 472 MB. The limit counts what the system can't take back, and so no mapped file.
    let spec = "data: {name: image_folder, path: photos, size: 256}\nmodel: [{avg_pool: 128}, linear]\n\
        batch_size: 8\nmicro_batch: 8\nstop: {steps: 2}";
    sandbox.write("spec.yaml", spec);
    let limited = |arguments: &[&str]| sandbox.train_limited("-d 450000", arguments);
    limited(&["--config", "spec.yaml", "--out", "run"]).expect(0, &["later runs reuse"]);
    limited(&["--config", "spec.yaml", "--set", "data.cache=false"]).expect(1, &["out of memory"]);
    assert_eq!(
        limited(&["predict", "run", "--input", "photos"]).expect(0, &[]).stdout.lines().count(),
        2401
    );
    assert_eq!(cached(&sandbox).len(), 1);
}

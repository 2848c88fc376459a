//! Every shipped config runs, on small generated data in place of the real sets.

use crate::sandbox::{Run, Sandbox, noise, repository};

const CACHE: &str = ".cache/autostep/data";

fn write_idx(sandbox: &Sandbox, set: &str) {
    for (part, count) in [("train", 20u8), ("t10k", 5)] {
        let header = [0, 0, 8, 3, 0, 0, 0, count, 0, 0, 0, 28, 0, 0, 0, 28];
        let images = header.into_iter().chain(noise(1).take(usize::from(count) * 784));
        sandbox.write(&format!("{CACHE}/{set}/{part}-images-idx3-ubyte"), Vec::from_iter(images));
        let labels = [0, 0, 8, 1, 0, 0, 0, count].into_iter().chain((0..count).map(|i| i % 10));
        sandbox.write(&format!("{CACHE}/{set}/{part}-labels-idx1-ubyte"), Vec::from_iter(labels));
    }
}

fn write_tables(sandbox: &Sandbox) {
    let rows = std::fs::read(repository("tests/fixtures/tiny.libsvm")).unwrap();
    for file in
        ["mushrooms/mushrooms", "w8a/w8a", "covtype/covtype.libsvm.binary.scale", "madelon/madelon"]
    {
        sandbox.write(&format!("{CACHE}/{file}"), &rows);
    }
    let rating =
        |(index, byte): (u32, u8)| format!("{}\t{}\t{}\t0\n", index % 7, index % 11, byte % 5 + 1);
    let ratings: String = (0..40).zip(noise(2)).map(rating).collect();
    sandbox.write(&format!("{CACHE}/movielens_100k/u.data"), ratings);
}

fn with_data() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write_cifar10(&format!("{CACHE}/cifar10"), 1);
    write_idx(&sandbox, "mnist");
    write_idx(&sandbox, "fashion_mnist");
    write_tables(&sandbox);
    sandbox
}

pub fn files_in(folder: &str) -> Vec<std::path::PathBuf> {
    let paths = repository(folder).read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.is_file()).collect()
}

#[test]
fn every_sweep_is_sound_at_all_its_points_and_takes_a_few_steps_at_the_first() {
    let (sandbox, sweeps) = (with_data(), files_in("configs/sweeps"));
    assert!(sweeps.len() >= 20);
    for sweep in sweeps {
        let path = sweep.to_str().unwrap();
        let exit = sandbox.train(&[
            "sweep",
            "--config",
            path,
            "--set",
            "stop.steps=2",
            "--shard",
            "0/1000",
        ]);
        assert!(
            exit.expect(0, &["finished after 2 steps"]).stdout.contains("unfinished"),
            "{path}"
        );
    }
}

#[test]
fn every_config_takes_a_few_steps() {
    let (sandbox, configs) = (with_data(), files_in("configs"));
    assert!(configs.len() >= 38);
    for config in configs {
        let path = config.to_str().unwrap();
        let exit = sandbox.train(&["--config", path, "--set", "stop.steps=3", "--out", "run"]);
        assert_eq!(exit.status, Some(0), "{path}: {}", exit.stderr);
        let run = Run(sandbox.path("run"));
        assert_eq!(run.result("steps"), 3.0, "{path}");
        assert!(run.result("train_loss").is_finite(), "{path}");
        std::fs::remove_dir_all(&run.0).unwrap();
    }
}

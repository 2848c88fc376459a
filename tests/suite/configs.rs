//! Every shipped config runs, on small generated data in place of the real sets.

use crate::sandbox::{Run, Sandbox, noise, repository};

const CACHE: &str = ".cache/autostep/data";

fn write_mnist(sandbox: &Sandbox) {
    for (part, count) in [("train", 20u8), ("t10k", 5)] {
        let header = [0, 0, 8, 3, 0, 0, 0, count, 0, 0, 0, 28, 0, 0, 0, 28];
        let images = header.into_iter().chain(noise(1).take(usize::from(count) * 784));
        sandbox.write(&format!("{CACHE}/mnist/{part}-images-idx3-ubyte"), Vec::from_iter(images));
        let labels = [0, 0, 8, 1, 0, 0, 0, count].into_iter().chain((0..count).map(|i| i % 10));
        sandbox.write(&format!("{CACHE}/mnist/{part}-labels-idx1-ubyte"), Vec::from_iter(labels));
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

#[test]
fn every_config_takes_a_few_steps() {
    let sandbox = Sandbox::new();
    sandbox.write_cifar10(&format!("{CACHE}/cifar10"), 1);
    write_mnist(&sandbox);
    write_tables(&sandbox);
    let paths = repository("configs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let configs = Vec::from_iter(paths.filter(|path| path.is_file()));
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

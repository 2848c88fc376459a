//! A temporary folder to run `train` in, as a user would.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value as Json;
use tempfile::TempDir;

pub const TRAIN: &str = env!("CARGO_BIN_EXE_train");

/// A path in the repository.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A spec's line for the small LIBSVM fixture.
pub fn tiny_data() -> String {
    format!(
        "data: {{name: libsvm, path: '{}'}}",
        repository("tests/fixtures/tiny.libsvm").display()
    )
}

/// Seeded, well-mixed bytes.
pub fn noise(seed: u64) -> impl Iterator<Item = u8> {
    (0u64..)
        .map(move |index| xxhash_rust::xxh3::xxh3_64_with_seed(&index.to_le_bytes(), seed) as u8)
}

/// Waits for `condition`, and says whether it came. The deadline only ends a hung test.
pub fn wait_for(mut condition: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !condition() {
        if Instant::now() > deadline {
            return false;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    true
}

/// Sends the signal `name` to `child`, and waits for it to end.
pub fn signal(child: Child, name: &str) -> Exit {
    let command = format!("kill -s {name} {}", child.id());
    assert!(Command::new("sh").args(["-c", &command]).status().unwrap().success());
    child.wait_with_output().unwrap().into()
}

pub struct Sandbox(TempDir);

/// How a command ended.
pub struct Exit {
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

/// A run folder.
pub struct Run(pub PathBuf);

impl Sandbox {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// One that holds what a folder of the repository does.
    pub fn with_copy_of(folder: &str) -> Self {
        let sandbox = Self::new();
        let copied =
            sandbox.command("cp").arg("-R").arg(repository(folder).join(".")).arg(".").status();
        assert!(copied.unwrap().success());
        sandbox
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    /// `program`, with none of the variables that cargo sets: `train` must need none.
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.0.path()).env_clear().env("HOME", self.0.path());
        command.env("PATH", std::env::var_os("PATH").unwrap_or_default());
        // One thread each, since the tests themselves run side by side.
        command.env("AUTOSTEP_OFFLINE", "1").env("OMP_NUM_THREADS", "1");
        command
    }

    pub fn train(&self, arguments: &[&str]) -> Exit {
        self.command(TRAIN).args(arguments).output().unwrap().into()
    }

    /// Runs `train` under a shell's `ulimit`, as in `-d 400000`.
    pub fn train_limited(&self, limit: &str, arguments: &[&str]) -> Exit {
        let script = format!("ulimit {limit} && exec \"$0\" \"$@\"");
        self.command("sh").args(["-c", &script, TRAIN]).args(arguments).output().unwrap().into()
    }

    /// Starts `train` in the background.
    pub fn spawn(&self, arguments: &[&str]) -> Child {
        let mut command = self.command(TRAIN);
        command.args(arguments).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    /// Runs `spec` into the folder `out`, however that ends.
    pub fn try_run(&self, out: &str, spec: &str, overrides: &[&str]) -> Exit {
        self.write("spec.yaml", spec);
        let mut arguments = vec!["--config", "spec.yaml", "--out", out];
        arguments.extend(overrides.iter().flat_map(|change| ["--set", change]));
        self.train(&arguments)
    }

    #[track_caller]
    pub fn run(&self, out: &str, spec: &str, overrides: &[&str]) -> Run {
        self.try_run(out, spec, overrides).expect(0, &[]);
        Run(self.path(out))
    }

    /// The scores of `train eval`.
    pub fn eval(&self, arguments: &[&str]) -> Json {
        serde_json::from_str(
            &self.train(&[&["eval", "--json"], arguments].concat()).expect(0, &[]).stdout,
        )
        .unwrap()
    }

    /// The header and the rows of `train predict`.
    pub fn predict(&self, run: &str, input: &str) -> Vec<Vec<String>> {
        let text = self.train(&["predict", run, "--input", input]).expect(0, &[]).stdout;
        let records = csv::ReaderBuilder::new().has_headers(false).from_reader(text.as_bytes());
        records.into_deserialize().map(Result::unwrap).collect()
    }

    /// Writes a CIFAR-10 of random images, `records` to a file.
    pub fn write_cifar10(&self, folder: &str, records: usize) {
        let files =
            ["data_batch_1", "data_batch_2", "data_batch_3", "data_batch_4", "data_batch_5"];
        for (seed, file) in (0..).zip(files.into_iter().chain(["test_batch"])) {
            let mut bytes = Vec::from_iter(noise(seed).take(records * 3073));
            bytes.iter_mut().step_by(3073).for_each(|label| *label %= 10);
            self.write(&format!("{folder}/{file}.bin"), bytes);
        }
    }

    /// Writes square PNG files of noise, in three classes that are reddish, greenish and bluish.
    pub fn write_photos(&self, folder: &str, count: usize, side: u32) {
        for index in 0..count {
            let tint =
                |(at, byte): (usize, u8)| byte / 2 + if at % 3 == index % 3 { 120 } else { 0 };
            let bytes = noise(index as u64).enumerate().map(tint).take(3 * (side * side) as usize);
            let name = format!("{folder}/{}/{index}.png", index % 3);
            self.write(&name, "");
            image::RgbImage::from_raw(side, side, bytes.collect())
                .unwrap()
                .save(self.path(&name))
                .unwrap();
        }
    }

    /// Runs a script of `tests/python` and returns the JSON it prints.
    pub fn python(&self, script: &str, arguments: &[&str]) -> Json {
        let exit = Exit::from(self.python_command(script, arguments).output().unwrap());
        serde_json::from_str(&exit.expect(0, &[]).stdout).unwrap()
    }

    pub fn python_command(&self, script: &str, arguments: &[&str]) -> Command {
        // The PyTorch that holds our libtorch may lie outside this Python's own packages.
        const LAUNCH: &str = "import os, runpy, sys; sys.argv.pop(0); \
            sys.path += [os.path.dirname(sys.argv[0]), os.path.dirname(sys.argv.pop())]; \
            runpy.run_path(sys.argv[0], run_name='__main__')";
        let python = std::env::var("AUTOSTEP_PYTHON").expect("run scripts/setup --tests first");
        let mut command = self.command(python);
        command.args(["-B", "-c", LAUNCH]).arg(repository("tests/python").join(script));
        command.args(arguments).arg(std::env::var_os("LIBTORCH").unwrap_or_default());
        command
    }
}

impl From<Output> for Exit {
    fn from(output: Output) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            status: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }
}

impl Exit {
    /// Asserts the exit status, and that stderr holds each of `parts` and no crash.
    #[track_caller]
    pub fn expect(self, status: i32, parts: &[&str]) -> Self {
        let stderr = &self.stderr;
        assert_eq!(self.status, Some(status), "{}{stderr}", self.stdout);
        for part in parts {
            assert!(stderr.contains(part), "`{part}` is not in: {stderr}");
        }
        for crash in ["panicked", "internal error", "frame #", "backtrace"] {
            assert!(!stderr.contains(crash), "{stderr}");
        }
        self
    }
}

impl Run {
    pub fn bytes(&self, file: &str) -> Vec<u8> {
        fs::read(self.0.join(file)).unwrap()
    }

    pub fn json(&self, file: &str) -> Json {
        serde_json::from_slice(&self.bytes(file)).unwrap()
    }

    /// The bytes of each tensor in `model.safetensors`.
    pub fn tensors(&self) -> BTreeMap<String, Vec<u8>> {
        let bytes = self.bytes("model.safetensors");
        let tensors = safetensors::SafeTensors::deserialize(&bytes).unwrap().tensors();
        tensors.into_iter().map(|(name, tensor)| (name, tensor.data().into())).collect()
    }

    pub fn summary(&self) -> Json {
        self.json("summary.json")
    }

    pub fn result(&self, key: &str) -> f64 {
        self.summary()[key].as_f64().unwrap()
    }

    pub fn rows(&self) -> Vec<Json> {
        let text = String::from_utf8(self.bytes("metrics.jsonl")).unwrap();
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The rows without their timing.
    pub fn numbers(&self) -> Vec<Json> {
        let mut rows = self.rows();
        rows.iter_mut().for_each(|row| row["seconds"] = Json::Null);
        rows
    }

    /// A tag's values after step 0.
    pub fn curve(&self, tag: &str) -> Vec<f64> {
        let rows = self.rows().into_iter().filter(|row| row["step"] != 0);
        rows.filter_map(|row| row[tag].as_f64()).collect()
    }
}

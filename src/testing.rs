//! Helpers for the unit tests.

use std::path::PathBuf;

use anyhow::Result;
use tempfile::TempDir;

#[cfg(feature = "harness")]
use crate::data::{Fetch, Loader};
use crate::math::random::{Purpose, Random};
use crate::rule::Registry;
#[cfg(feature = "harness")]
use crate::run::{Experiment, Plan};
use crate::yaml::Document;

/// A temporary folder to write inputs in.
pub(crate) struct Scratch(pub TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.0.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path
    }

    /// Prepares the run that `spec` describes, saved as `spec.yaml`, with `--set` overrides.
    #[cfg(feature = "harness")]
    pub fn prepare(&self, spec: impl AsRef<[u8]>, overrides: &[&str]) -> Result<Experiment> {
        let overrides = Vec::from_iter(overrides.iter().map(|text| text.parse().unwrap()));
        let document = Document::load(&self.write("spec.yaml", spec), &overrides)?;
        Plan::new(&document, &Registry::default(), None, Default::default())?
            .load(&mut Loader::new(Fetch::Never), None)
    }
}

/// The path of the small LIBSVM fixture.
pub(crate) const TINY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/tiny.libsvm");

#[cfg(feature = "harness")]
pub(crate) fn experiment(spec: &str) -> Experiment {
    Scratch::new().prepare(spec, &[]).unwrap()
}

/// `count` seeded corruptions of `original`: bytes changed, inserted, dropped, repeated or cut off.
pub(crate) fn mutations(original: &[u8], count: u64) -> impl Iterator<Item = Vec<u8>> {
    const TOKENS: &[u8] = b":|::|,|\n|\r|\t| |#|-|0|1e999|nan|\xff\xfe|\0|[|{|}|*a|&a |<<: |\"|~|\
        \xc3\xa9|18446744073709551616";
    let tokens = Vec::from_iter(TOKENS.split(|&byte| byte == b'|'));
    (0..count).map(move |seed| {
        let (mut random, mut bytes) = (Random::new(seed, Purpose::Data), original.to_vec());
        for _ in 0..=random.below(3) {
            let start = random.below(bytes.len() + 1);
            let span = start..bytes.len().min(start + random.below(9));
            match random.below(9) {
                0 => bytes.truncate(start),
                1 | 2 => _ = bytes.drain(span),
                3 => _ = bytes.splice(start..start, bytes[span].to_vec()),
                4 | 5 if start < bytes.len() => bytes[start] = random.bits() as u8,
                4 | 5 => {}
                _ => _ = bytes.splice(start..start, tokens[random.below(tokens.len())].to_vec()),
            }
        }
        bytes
    })
}

/// `count` seeded corruptions that keep the length, and so get past a binary format's offsets.
pub(crate) fn overwritten(original: &[u8], count: u64) -> impl Iterator<Item = Vec<u8>> {
    (0..count).map(move |seed| {
        let (mut random, mut bytes) = (Random::new(seed, Purpose::Data), original.to_vec());
        for _ in 0..=random.below(3) {
            bytes[random.below(original.len())] =
                [0, 0x7f, 0xff, random.below(256) as u8][random.below(4)];
        }
        bytes
    })
}

/// `text` as Windows and old Macs save it.
pub(crate) fn encodings(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    vec![
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        marked.into(),
        text.replace('\n', "\r").into(),
        text.trim_end().into(),
    ]
}

/// Asserts that `result` is an error whose message holds every one of `parts`.
#[track_caller]
pub(crate) fn assert_refused<T>(result: Result<T>, parts: &[&str]) {
    let Err(error) = result else { panic!("accepted, but should have said {parts:?}") };
    let message = format!("{error:#}");
    for part in parts {
        assert!(message.contains(part), "`{part}` is not in: {message}");
    }
}

/// A name and a `rule:` section for every registered rule and each of its variants, with step
/// sizes that suit L ≈ 1. A rule that isn't listed here is tried at its defaults.
pub(crate) fn rule_sections() -> Vec<(&'static str, String)> {
    let options = |name| -> &[&str] {
        match name {
            "adaptive_sgd" => &[
                "",
                "estimate: fresh_batch",
                "refresh_every: 3",
                "initial_step: 0.2, initial_theta: 1",
            ],
            "adgd_plus" => &["", "per_tensor: true, metric: false, average: false"],
            "armijo_batch" => {
                &["epsilon: 1e-9", "epsilon: 1e-9, output: average, initial_smoothness: 0.8"]
            }
            "armijo_batch_accel" => &["epsilon: 1e-9, variance: 1e-12, min_batch: 50"],
            "armijo_batch_nonconvex" => {
                &["epsilon: 1e-4", "line_search: false, output: smallest_gradient"]
            }
            "gd" => &["lr: 0.5", "lr: 0.5, schedule: {name: cosine, warmup: 3, steps: 1000}"],
            "heavy_ball" => &["lr: 0.1"],
            "nesterov" => &[
                "lr: 0.5",
                "lr: 0.5, strong_convexity: 0.1",
                "lr: 20, line_search: true",
                "lr: 20, line_search: true, growth: 1.1, restart: function",
                "lr: 0.5, restart: function",
                "lr: 0.5, restart: gap",
            ],
            "armijo" => {
                &["variant: keep", "variant: reset", "variant: interpolate", "", "variant: grow"]
            }
            "barzilai_borwein" => &["", "variant: short"],
            "apg_polyak" => &["lr: 0.5", "lr: 0.5, variant: estimate_sequence"],
            "rgd" | "rcd" => &["lr: 0.5, order: 2", "lr: 0.03, order: 3"],
            "argd" | "arcd" | "argd_ms" => {
                &["lr: 0.5, order: 2", "lr: 0.03, order: 3, restart_every: 7"]
            }
            "tensor" => &[
                "max_inner_evals: 4",
                "order: 2, holder: 0.5",
                "eta: 0.02, holder: 0.5, max_inner_evals: 4",
                "accelerated: true, restart_every: 7, max_inner_evals: 3",
            ],
            "proximal_point" => &[
                "geometry: hyperbolic, max_inner_evals: 4",
                "eta: 0.1, order: 3, accelerated: true, max_inner_evals: 3",
            ],
            "natural_gradient" => {
                &["lr: 0.5, geometry: quartic", "lr: 0.02, geometry: objective, max_inner_evals: 2"]
            }
            "mirror_descent" => &["lr: 0.3, geometry: hyperbolic", "lr: 0.5, geometry: quartic"],
            "bregman_proximal" => &["lr: 2, geometry: quartic, max_inner_evals: 4"],
            "runge_kutta" => &["lr: 0.2"],
            "sgd" => &["lr: 0.1, momentum: 0.9"],
            "adam" | "adamw" | "muon" => &["lr: 0.02"],
            // Along a longer axis, rounding would decide the first gradient's eigenvectors.
            "soap" => &[
                "lr: 0.02, eps: 1e-4, max_precondition_dim: 6, schedule: {name: cosine, steps: 1000}",
            ],
            "schedule_free" => &["lr: 0.05", "variant: sgd, lr: 0.5, warmup: 3"],
            "adagrad" => &["lr: 0.2"],
            _ => &[""],
        }
    };
    let sections =
        |name| options(name).iter().map(move |o| (name, format!("{{name: {name}, {o}}}")));
    Registry::default().rules().iter().flat_map(|rule| sections(rule.name)).collect()
}

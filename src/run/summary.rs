//! `summary.json`: how a run ended and what it reached.

use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::{Map, Value as Json};

use super::progress::Progress;
use super::results::Results;
use super::{Ending, Experiment};
use crate::device::DeviceChoice;
use crate::objective::{Counts, Objective};
use crate::oracle::Solution;
use crate::quality::Quality;

#[derive(Serialize)]
pub(crate) struct Summary {
    pub status: &'static str,
    pub reason: String,
    pub steps: u64,
    pub epochs: f64,
    pub seconds: f64,
    wall_seconds: f64,
    #[serde(flatten)]
    pub counts: Counts,
    parameters: usize,
    pub train_loss: Option<f64>,
    pub gap: Option<f64>,
    f_star: Option<f64>,
    /// The cost of `f_star: auto`, which is no part of the counts and times above.
    f_star_solve: Option<Solution>,
    pub test_loss: Option<f64>,
    pub test_accuracy: Option<f64>,
    pub test_rmse: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub test_bits_per_byte: Option<f64>,
    validation_loss: Option<f64>,
    pub validation_accuracy: Option<f64>,
    pub validation_rmse: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub validation_bits_per_byte: Option<f64>,
    baseline_answer: Option<f64>,
    /// The baselines, standard errors and further scores.
    #[serde(flatten)]
    quality: Map<String, Json>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kept_step: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kept_epoch: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub augmented_after_step: Option<u64>,
    pub warnings: Vec<String>,
    device: DeviceChoice,
    threads: Option<usize>,
    ranks: usize,
    versions: Versions,
    #[serde(skip)]
    pub ending: Ending,
    #[serde(skip)]
    pub folder: PathBuf,
    #[serde(skip)]
    pub qualities: Vec<(&'static str, Quality)>,
}

#[derive(Serialize)]
struct Versions {
    autostep: &'static str,
    libtorch: &'static str,
    format: u32,
}

impl Summary {
    pub(super) fn new(
        experiment: &Experiment,
        progress: &Progress,
        ending: Ending,
        Results { train_loss, scores, kept, qualities, warnings }: Results,
        folder: &Path,
    ) -> Self {
        let f_star = experiment.f_star;
        let exact_loss = train_loss.filter(|_| experiment.logs_exactly);
        Self {
            status: ending.status(),
            reason: ending.reason(),
            steps: progress.step,
            epochs: experiment.oracle.epoch(),
            seconds: progress.seconds,
            wall_seconds: progress.wall_seconds,
            counts: experiment.oracle.counts(),
            parameters: experiment.rule.output().numel(),
            train_loss,
            gap: exact_loss.zip(f_star).map(|(loss, least)| loss - least),
            f_star,
            f_star_solve: experiment.solution,
            test_loss: scores.get("test/loss"),
            test_accuracy: scores.get("test/accuracy"),
            test_bits_per_byte: scores.get("test/bits_per_byte"),
            test_rmse: scores.get("test/rmse"),
            validation_bits_per_byte: scores.get("validation/bits_per_byte"),
            validation_rmse: scores.get("validation/rmse"),
            validation_loss: scores.get("validation/loss"),
            validation_accuracy: scores.get("validation/accuracy"),
            baseline_answer: experiment.preprocessing.as_ref().and_then(|of| of.baseline),
            quality: qualities.iter().flat_map(|(split, quality)| quality.fields(split)).collect(),
            kept_step: kept.map(|kept| kept.step),
            kept_epoch: kept.map(|kept| kept.epoch),
            augmented_after_step: progress
                .history
                .augments_after
                .filter(|&plain| plain < progress.step),
            warnings,
            qualities,
            device: DeviceChoice::Fixed(experiment.device),
            threads: experiment.spec.threads,
            ranks: experiment.ranks.shard().count,
            versions: Versions {
                autostep: env!("CARGO_PKG_VERSION"),
                libtorch: env!("AUTOSTEP_LIBTORCH_VERSION"),
                format: super::checkpoint::FORMAT_VERSION,
            },
            ending,
            folder: folder.into(),
        }
    }
}

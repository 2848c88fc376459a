//! The TensorBoard event file.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Result;
use prost::Message;

use super::proto::{Event, HistogramProto, SESSION_START, Summary, Value};
use super::{Histogram, Row, Sink, settings};
use crate::io::failure::cannot_write;
use crate::spec::{Spec, XAxis};

const PREFIX: &str = "events.out.tfevents.";
const SUFFIX: &str = ".autostep";

pub(crate) struct TensorBoard {
    path: PathBuf,
    file: BufWriter<File>,
    /// The wall time that `seconds` count from. With it, TensorBoard's relative time axis shows
    /// the time spent in steps, with no gap where the run was stopped.
    clock_start: f64,
    x_axis: XAxis,
}

impl TensorBoard {
    /// Starts a new event file, for a run that has trained for `seconds` so far. The new name makes
    /// a TensorBoard that is already open read it from the top.
    pub fn create(folder: &Path, spec: &Spec, seconds: f64) -> Result<Self> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or(Duration::ZERO);
        // TensorBoard moves on only to a later name, and the last machine's clock may have been ahead.
        let stamp = now.max(empty_earlier_files(folder)? + Duration::from_secs(1));
        let name = format!("{PREFIX}{}.{:09}{SUFFIX}", stamp.as_secs(), stamp.subsec_nanos());
        let path = folder.join(name);
        let file = BufWriter::new(File::create_new(&path).map_err(cannot_write(&path))?);
        let x_axis = spec.log.x_axis.unwrap_or_default();
        let mut board = Self { path, file, x_axis, clock_start: now.as_secs_f64() - seconds };

        board
            .write(0.0, Event { file_version: Some("brain.Event:2".into()), ..Event::default() })?;
        // A start at step 0 tells a reader to forget what it has of this run.
        board.write(0.0, Event { session_log: Some(SESSION_START), ..Event::default() })?;
        board.write(0.0, Event { summary: Some(settings::summary(spec)?), ..Event::default() })?;
        Ok(board)
    }

    /// A TFRecord is the data's length and then the data, each followed by its masked CRC-32C.
    fn write(&mut self, seconds: f64, event: Event) -> Result<()> {
        let data = Event { wall_time: self.clock_start + seconds, ..event }.encode_to_vec();
        for part in [&(data.len() as u64).to_le_bytes()[..], &data] {
            let check = crc32c::crc32c(part).rotate_right(15).wrapping_add(0xa282_ead8);
            let record = [part, &check.to_le_bytes()].concat();
            self.file.write_all(&record).map_err(cannot_write(&self.path))?;
        }
        Ok(())
    }
}

/// Gives the latest time in their names. They can't be removed: TensorBoard's Python loader never
/// again reads a run whose file has gone.
fn empty_earlier_files(folder: &Path) -> Result<Duration> {
    let mut latest = 0;
    for entry in fs::read_dir(folder).map_err(cannot_write(folder))?.flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        if let Some(stamp) = name.strip_prefix(PREFIX).and_then(|name| name.strip_suffix(SUFFIX)) {
            File::create(entry.path()).map_err(cannot_write(&entry.path()))?;
            let seconds = stamp.split('.').next().and_then(|seconds| seconds.parse::<u32>().ok());
            latest = latest.max(seconds.unwrap_or(0));
        }
    }
    Ok(Duration::from_secs(latest.into()))
}

impl Sink for TensorBoard {
    fn record(&mut self, row: &Row) -> Result<()> {
        let scalar = |(tag, value): &(String, f64)| Value {
            tag: tag.clone(),
            simple_value: Some(*value as f32),
            ..Value::default()
        };
        let histogram = |(tag, found): (&String, &Histogram)| Value {
            tag: tag.clone(),
            histogram: Some(HistogramProto {
                min: found.min,
                max: found.max,
                num: found.counts.iter().sum::<u64>() as f64,
                bucket_limit: found.right_edges().collect(),
                bucket: found.counts.iter().map(|&count| count as f64).collect(),
            }),
            ..Value::default()
        };
        let values = row.tags.iter().map(scalar).chain(row.histograms.iter().map(histogram));
        let summary = Some(Summary { values: values.collect() });
        let step = match self.x_axis {
            XAxis::Steps => row.step,
            XAxis::Gradients => row.counts.grad_evals,
            XAxis::Samples => row.counts.grad_samples,
        };
        self.write(row.seconds, Event { step, summary, ..Event::default() })
    }

    fn flush(&mut self) -> Result<()> {
        self.file.flush().map_err(cannot_write(&self.path))
    }
}

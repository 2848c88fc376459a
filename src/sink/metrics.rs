//! `metrics.jsonl`: one JSON object for each logged step.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Seek, SeekFrom, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::{Serialize, Serializer};
use serde_json::Value as Json;

use super::{Histogram, Row, Sink};
use crate::io::failure::{cannot_read, cannot_write};
use crate::objective::Counts;

pub(crate) struct MetricsFile {
    path: PathBuf,
    file: BufWriter<File>,
}

#[derive(Serialize)]
struct Line<'a> {
    step: u64,
    epoch: f64,
    seconds: f64,
    #[serde(flatten)]
    counts: Counts,
    #[serde(flatten, serialize_with = "as_map")]
    tags: &'a [(String, f64)],
    /// Here too, since a resume writes the event file anew from these rows.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    histograms: &'a BTreeMap<String, Histogram>,
}

fn as_map<S: Serializer>(tags: &[(String, f64)], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(tags.iter().map(|(tag, value)| (tag, value)))
}

impl MetricsFile {
    pub fn new(path: PathBuf, file: File) -> Self {
        Self { path, file: BufWriter::new(file) }
    }

    /// Replays the rows up to `last_step` into `replay`, and cuts off the rest: what a killed run
    /// logged after its checkpoint is about to be logged again.
    pub fn rewind(&mut self, last_step: Option<u64>, replay: &mut dyn Sink) -> Result<()> {
        let file = self.file.get_mut();
        let mut lines = BufReader::new(&*file);
        let (mut line, mut position, mut end) = (Vec::new(), 0, 0);
        while lines.read_until(b'\n', &mut line).with_context(cannot_read(&self.path))? > 0 {
            position += line.len() as u64;
            let row = parse(&line).filter(|row| Some(row.step) <= last_step);
            if let Some(row) = row.filter(|_| line.ends_with(b"\n")) {
                replay.record(&row)?;
                end = position;
            }
            line.clear();
        }
        let cut = file.set_len(end).and_then(|()| file.seek(SeekFrom::Start(end)));
        cut.map(drop).map_err(cannot_write(&self.path))
    }
}

/// What TensorBoard shows of a line.
fn parse(line: &[u8]) -> Option<Row> {
    let mut fields: serde_json::Map<String, Json> = serde_json::from_slice(line).ok()?;
    let (step, seconds) = (fields.get("step")?.as_u64()?, fields.get("seconds")?.as_f64()?);
    let mut row = Row { step, seconds, ..Row::default() };
    let count = |key| fields.get(key).and_then(Json::as_u64).unwrap_or(0);
    (row.counts.grad_evals, row.counts.grad_samples) = (count("grad_evals"), count("grad_samples"));
    let histograms = fields.shift_remove("histograms").map(serde_json::from_value);
    row.histograms = histograms.and_then(Result::ok).unwrap_or_default();
    for (tag, value) in fields.into_iter().filter(|(key, _)| key.contains('/')) {
        row.add(tag, value.as_f64());
    }
    Some(row)
}

impl Sink for MetricsFile {
    fn record(&mut self, row: &Row) -> Result<()> {
        let Row { step, epoch, seconds, counts, ref tags, ref histograms } = *row;
        // In one write, so that the buffer never spills half a line to a reader.
        let write = |file: &mut BufWriter<File>| -> io::Result<()> {
            let mut line =
                serde_json::to_vec(&Line { step, epoch, seconds, counts, tags, histograms })?;
            line.push(b'\n');
            file.write_all(&line)
        };
        write(&mut self.file).map_err(cannot_write(&self.path))
    }

    fn flush(&mut self) -> Result<()> {
        self.file.flush().map_err(cannot_write(&self.path))
    }

    fn sync(&mut self) -> Result<()> {
        self.flush()?;
        self.file.get_ref().sync_data().map_err(cannot_write(&self.path))
    }
}

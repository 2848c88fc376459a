//! Labelled sparse rows, in compressed-row form.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use xxhash_rust::xxh3::{Xxh3, xxh3_64_with_seed};

use crate::data::{Samples, Splits};
use crate::device::threads;
use crate::distributed::Shard;

/// For tables that we fill in, and that no file has to hold.
pub(crate) const MAX_DENSE_ENTRIES: usize = 100_000_000;

#[derive(Clone, Debug)]
pub(crate) struct Table {
    pub width: usize,
    pub labels: Vec<f64>,
    /// Row i is at `starts[i]..starts[i + 1]` of `columns` and `values`.
    starts: Vec<usize>,
    columns: Vec<u32>,
    values: Vec<f64>,
    /// Every value is 1, as in much LIBSVM data, so products needn't read them.
    is_binary: bool,
    uses_first_column: bool,
    /// Whose rows have their entries here. The others are empty, and keep only their labels.
    shard: Shard,
    path: PathBuf,
    /// What an origin's `line` counts: the file's `line`, `row` or `index`.
    pub unit: &'static str,
    origins: Vec<Origin>,
}

#[derive(Clone, Copy, Debug)]
struct Origin {
    /// In the file, for error messages.
    line: usize,
    /// Of the row's number and its entries as they were read. It picks the row's rank, and stands
    /// for its entries in the data's hash, which is therefore the same on any number of ranks.
    hash: u64,
}

#[inline(always)]
fn hash_entry(hash: u64, column: usize, value: f64) -> u64 {
    xxh3_64_with_seed([(column as u64).to_le_bytes(), value.to_le_bytes()].as_flattened(), hash)
}

impl Table {
    pub fn empty(path: &Path) -> Self {
        Self {
            width: 0,
            labels: Vec::new(),
            starts: vec![0],
            columns: Vec::new(),
            values: Vec::new(),
            is_binary: true,
            uses_first_column: false,
            shard: Shard::WHOLE,
            path: path.into(),
            unit: "line",
            origins: Vec::new(),
        }
    }

    /// The table with the entries of one rank's rows alone, now and as more are added.
    pub fn kept_for(self, shard: Shard) -> Self {
        let width = self.width;
        if shard == self.shard { self } else { Self { shard, ..self }.with_width(width) }
    }

    pub fn owns(&self, row: usize) -> bool {
        self.shard.holds(self.origins[row].hash)
    }

    /// Adds a row, whose columns must be in rising order.
    pub fn push(&mut self, label: f64, entries: impl Iterator<Item = (usize, f64)>, line: usize) {
        self.push_numbered(self.count(), label, entries, line);
    }

    /// For a row that had this `number` among those it was selected from.
    pub fn push_numbered(
        &mut self,
        number: usize,
        label: f64,
        entries: impl Iterator<Item = (usize, f64)>,
        line: usize,
    ) {
        let (start, mut hash) = (self.columns.len(), number as u64);
        for (column, value) in entries {
            self.width = self.width.max(column + 1);
            self.uses_first_column |= column == 0;
            hash = hash_entry(hash, column, value);
            self.push_entry(column, value);
        }
        self.end_row(start, label, Origin { line, hash });
    }

    pub fn append(&mut self, other: Self) {
        (0..other.count())
            .for_each(|row| self.push(other.labels[row], other.row(row), other.line(row)));
    }

    /// The table that pushing each row with its values changed would give, without a copy.
    pub fn map_values(mut self, change: impl Fn(usize, f64) -> f64 + Sync) -> Self {
        const ROWS_A_JOB: usize = 4096;
        let mut rest = &mut self.values[..];
        let jobs = self.origins.chunks_mut(ROWS_A_JOB).zip((0..).step_by(ROWS_A_JOB)).map(
            |(origins, first)| {
                let length = self.starts[first + origins.len()] - self.starts[first];
                (first, origins, rest.split_off_mut(..length).unwrap_or_default())
            },
        );
        threads::for_each(jobs, |(first, origins, values)| {
            let mut values = values.iter_mut();
            for (row, origin) in (first..).zip(origins) {
                origin.hash = row as u64;
                for (&column, value) in
                    self.columns[self.starts[row]..self.starts[row + 1]].iter().zip(&mut values)
                {
                    *value = change(column as usize, *value);
                    origin.hash = hash_entry(origin.hash, column as usize, *value);
                }
            }
        });
        self.is_binary = self.values.iter().all(|&value| value == 1.0);
        self
    }

    fn push_entry(&mut self, column: usize, value: f64) {
        self.columns.push(column as u32);
        self.values.push(value);
        self.is_binary &= value == 1.0;
    }

    fn end_row(&mut self, start: usize, label: f64, origin: Origin) {
        self.labels.push(label);
        self.origins.push(origin);
        if !self.owns(self.count() - 1) {
            self.columns.truncate(start);
            self.values.truncate(start);
        }
        self.starts.push(self.columns.len());
    }

    pub fn row(&self, row: usize) -> impl Iterator<Item = (usize, f64)> {
        let span = self.starts[row]..self.starts[row + 1];
        let columns = self.columns[span.clone()].iter().map(|&column| column as usize);
        columns.zip(self.values[span].iter().copied())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A row's line in the file.
    pub fn line(&self, row: usize) -> usize {
        self.origins[row].line
    }

    pub fn place(&self, row: usize) -> String {
        format!("{}, {} {}", self.path.display(), self.unit, self.line(row))
    }

    /// One more than the last column that has an entry.
    pub fn used_width(&self) -> usize {
        self.columns.iter().max().map_or(0, |&last| last as usize + 1)
    }

    pub fn scaled(mut self, factor: f64) -> Self {
        self.values.iter_mut().for_each(|value| *value *= factor);
        self.is_binary &= factor == 1.0;
        self
    }

    pub fn is_binary(&self) -> bool {
        self.is_binary
    }

    /// How many entries are stored.
    pub fn entries(&self) -> usize {
        self.values.len()
    }

    /// aᵢᵀx
    #[inline(always)]
    pub fn dot(&self, row: usize, x: &[f64]) -> f64 {
        let span = self.starts[row]..self.starts[row + 1];
        let (fours, rest) = self.columns[span.clone()].as_chunks::<4>();
        // Four sums, since one would wait on each addition.
        let mut sums = [0.0; 4];
        if self.is_binary {
            for columns in fours {
                sums.iter_mut().zip(columns).for_each(|(sum, &column)| *sum += x[column as usize]);
            }
            rest.iter().for_each(|&column| sums[0] += x[column as usize]);
        } else {
            let (values, last_values) = self.values[span].as_chunks::<4>();
            let term = |(&column, value): (&u32, &f64)| value * x[column as usize];
            for (columns, values) in fours.iter().zip(values) {
                sums.iter_mut()
                    .zip(columns.iter().zip(values))
                    .for_each(|(sum, at)| *sum += term(at));
            }
            rest.iter().zip(last_values).for_each(|at| sums[0] += term(at));
        }
        (sums[0] + sums[1]) + (sums[2] + sums[3])
    }

    /// sum ← sum + factor·aᵢ
    #[inline(always)]
    pub fn add_row(&self, row: usize, factor: f64, sum: &mut [f64]) {
        if self.is_binary {
            let (fours, rest) =
                self.columns[self.starts[row]..self.starts[row + 1]].as_chunks::<4>();
            let mut add = |&column: &u32| sum[column as usize] += factor;
            fours.iter().for_each(|columns| columns.iter().for_each(&mut add));
            rest.iter().for_each(add);
        } else {
            self.row(row).for_each(|(column, value)| sum[column] += factor * value);
        }
    }

    /// Whether any row did as it was read.
    pub fn uses_first_column(&self) -> bool {
        self.uses_first_column
    }

    /// Removes a first column that no row uses.
    pub fn drop_first_column(&mut self) {
        self.columns.iter_mut().for_each(|column| *column -= 1);
        self.width = self.width.saturating_sub(1);
    }

    /// The table with exactly `width` columns. Entries past them are dropped.
    pub fn with_width(&self, width: usize) -> Self {
        self.copy(0..self.count(), width)
    }

    fn copy(&self, rows: impl Iterator<Item = usize>, width: usize) -> Self {
        let mut copy =
            Self { width, shard: self.shard, unit: self.unit, ..Self::empty(&self.path) };
        for row in rows {
            let (start, entries) =
                (copy.columns.len(), self.row(row).filter(|&(column, _)| column < width));
            entries.for_each(|(column, value)| copy.push_entry(column, value));
            copy.end_row(start, self.labels[row], self.origins[row]);
        }
        copy
    }
}

impl Splits<Table> {
    /// Turns the larger of the two training labels into +1 and the smaller into −1.
    pub fn with_signed_labels(self) -> Result<Self> {
        let first = self.train.labels[0];
        let Some(&second) = self.train.labels.iter().find(|&&label| label != first) else {
            bail!(
                "{}: the training rows have one class only, labelled {first}, and this problem \
                 needs two. Check the labels, and data.train_limit",
                self.train.path.display()
            );
        };
        let (low, high) = (first.min(second), first.max(second));
        self.try_map(|mut table| {
            for (label, Origin { line, .. }) in table.labels.iter_mut().zip(&table.origins) {
                if *label != low && *label != high {
                    bail!(
                        "{}, line {line}: the label {label} is a third class, after {low} and \
                         {high}, and this problem needs two. Relabel the rows",
                        table.path.display()
                    );
                }
                *label = if *label == high { 1.0 } else { -1.0 };
            }
            Ok(table)
        })
    }
}

impl Samples for Table {
    fn count(&self) -> usize {
        self.labels.len()
    }

    fn select(&self, rows: &[usize]) -> Self {
        self.copy(rows.iter().copied(), self.width)
    }

    fn digest(&self, hasher: &mut Xxh3) {
        for (label, origin) in self.labels.iter().zip(&self.origins) {
            hasher.update([label.to_le_bytes(), origin.hash.to_le_bytes()].as_flattened());
        }
    }
}

//! Parquet files, read column by column.

pub(super) mod parts;
mod stated;

use std::collections::HashMap;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use parquet::basic::{ConvertedType, LogicalType, TimeUnit, Type};
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::{
    BoolType, ByteArrayType, DataType, DoubleType, FixedLenByteArrayType, FloatType, Int32Type,
    Int64Type, Int96Type,
};
use parquet::errors::{ParquetError, Result as ParquetResult};
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::schema::types::{ColumnDescPtr, ColumnDescriptor};

use self::stated::Stated;
use super::cells::Cells;
use super::dates;
use super::dialect::Dialect;
use super::encoding::decode;
use super::quantities::spell_duration;
use super::sheet::{Declared, Field, Sheet};
use super::units::MONTH;
use crate::data::ReaderFeature;
use crate::data::formats::input;
use crate::device::threads;
use crate::io::failure::decoding;
use crate::io::message::quote;

/// A constant column takes a few bytes in the file, so any file may hold this much.
const ALWAYS_ALLOWED_BYTES: u64 = 1 << 30;
const BATCH_ROWS: usize = 1024;

/// The magic is followed by Thrift's first byte, which no header `PAR1,PAR2` is.
pub(super) fn starts_like_one(start: &[u8]) -> bool {
    start
        .strip_prefix(b"PAR1")
        .is_some_and(|rest| rest.iter().any(|&byte| byte == 0x15 || byte == 0))
}

fn damaged(error: impl std::fmt::Display) -> anyhow::Error {
    anyhow!("the Parquet file is truncated or damaged ({error}). Get a fresh copy")
}

pub(super) fn read(path: &Path, bytes: Vec<u8>, dialect: &Dialect) -> Result<Sheet> {
    read_within(&Budget::for_files_of(bytes.len() as u64), path, bytes, dialect)
}

fn read_within(budget: &Budget, path: &Path, bytes: Vec<u8>, dialect: &Dialect) -> Result<Sheet> {
    let shown = || path.display().to_string();
    let file = File::open(bytes, budget, dialect).with_context(shown)?;
    let schema = file.reader.metadata().file_metadata().schema_descr();
    // A nested column has several leaves.
    let is_first_leaf = |&leaf: &usize| {
        leaf == 0 || schema.get_column_root_idx(leaf - 1) != schema.get_column_root_idx(leaf)
    };
    let fields = threads::map((0..schema.num_columns()).filter(is_first_leaf), |leaf| {
        let name = schema.get_column_root(leaf).name();
        // pandas keeps an index that has no name under this one.
        let name =
            if name.starts_with("__index_level_") { "".into() } else { decode(name.as_bytes()).0 };
        let (cells, declared) = file
            .column(leaf, schema.column(leaf))
            .with_context(|| format!("{}, column {}", shown(), quote(&name)))?;
        Ok(Field::new(name.into(), cells, declared))
    });
    let mut sheet =
        Sheet::new(path, ("Parquet", "index"), fields.into_iter().collect::<Result<_>>()?, dialect);
    sheet.lines = (0..file.rows).collect();
    Ok(sheet)
}

struct File<'a> {
    reader: SerializedFileReader<Bytes>,
    rows: usize,
    /// `None` for a reader that knows only Parquet's plainest types.
    stated: Option<HashMap<String, Stated>>,
    budget: &'a Budget,
}

/// The bytes that all of a table's cells may take, and those they have taken.
struct Budget {
    limit: u64,
    by_count: AtomicU64,
    by_long_text: AtomicU64,
}

impl Budget {
    fn for_files_of(bytes: u64) -> Self {
        let limit = input::most_unpacked(bytes).max(ALWAYS_ALLOWED_BYTES);
        Self { limit, by_count: 0.into(), by_long_text: 0.into() }
    }

    fn charge(&self, taken: &AtomicU64, bytes: u64) -> Result<()> {
        ensure!(
            bytes.saturating_add(taken.fetch_add(bytes, Ordering::Relaxed)) <= self.limit,
            "it unpacks to over the limit of {} bytes. If that is right, save it as CSV",
            self.limit
        );
        Ok(())
    }
}

/// What a column's stored values stand for.
#[derive(Clone, Copy)]
enum Meaning {
    Plain,
    Unsigned,
    Decimal {
        scale: i32,
    },
    Half,
    /// So many seconds each, since 1970 or since midnight.
    Instant(f64),
    Clock(f64),
    Duration(f64),
    /// Months, days and milliseconds.
    Interval,
}

fn meaning_of(column: &ColumnDescriptor) -> Meaning {
    let seconds = |unit: &TimeUnit| match unit {
        TimeUnit::MILLIS => 1e-3,
        TimeUnit::MICROS => 1e-6,
        TimeUnit::NANOS => 1e-9,
    };
    match (column.logical_type_ref(), column.converted_type()) {
        (Some(LogicalType::Timestamp(time)), _) => Meaning::Instant(seconds(&time.unit)),
        (Some(LogicalType::Time(time)), _) => Meaning::Clock(seconds(&time.unit)),
        (Some(LogicalType::Float16), _) => Meaning::Half,
        (_, ConvertedType::DATE) => Meaning::Instant(dates::DAY),
        (_, ConvertedType::TIMESTAMP_MILLIS) => Meaning::Instant(1e-3),
        (_, ConvertedType::TIMESTAMP_MICROS) => Meaning::Instant(1e-6),
        (_, ConvertedType::TIME_MILLIS) => Meaning::Clock(1e-3),
        (_, ConvertedType::TIME_MICROS) => Meaning::Clock(1e-6),
        (_, ConvertedType::DECIMAL) => Meaning::Decimal { scale: column.type_scale() },
        (_, ConvertedType::UINT_32 | ConvertedType::UINT_64) => Meaning::Unsigned,
        _ => Meaning::Plain,
    }
}

fn push_integer(cells: &mut Cells, value: i128, meaning: Meaning) {
    match meaning {
        Meaning::Instant(unit) => {
            cells.push_shown(dates::iso((value as f64 * unit * 1e3).round() / 1e3))
        }
        Meaning::Clock(unit) => cells.push_shown(dates::iso_clock(value as f64 * unit)),
        // Dividing is exact where a product with 1e-9 is not.
        Meaning::Duration(unit) => {
            cells.push_shown(spell_duration(value as f64 / unit.recip().round()))
        }
        Meaning::Decimal { scale } => cells.push_number(value as f64 / 10f64.powi(scale)),
        // Long ids would round to the same number.
        _ if value.unsigned_abs() > 1 << f64::MANTISSA_DIGITS => cells.push_shown(value),
        _ => cells.push_number(value as f64),
    }
}

fn push_bytes(cells: &mut Cells, bytes: &[u8], meaning: Meaning) {
    match (meaning, bytes) {
        (Meaning::Half, &[low, high]) => {
            cells.push_number(half::f16::from_le_bytes([low, high]).into())
        }
        (Meaning::Decimal { scale }, &[first, ref rest @ ..]) => {
            let value = rest
                .iter()
                .fold(f64::from(first as i8), |sum, &byte| sum * 256.0 + f64::from(byte));
            cells.push_number(value / 10f64.powi(scale));
        }
        (Meaning::Interval, _) => {
            let parts = bytes.as_chunks().0.iter().map(|&part| f64::from(u32::from_le_bytes(part)));
            let seconds = parts.zip([MONTH, dates::DAY, 1e-3]).map(|(count, unit)| count * unit);
            cells.push_shown(spell_duration(seconds.sum()));
        }
        _ if bytes.contains(&0) => cells.push_shown(bytes.escape_ascii()),
        _ => cells.push_text(&decode(bytes).0),
    }
}

impl<'a> File<'a> {
    fn open(bytes: Vec<u8>, budget: &'a Budget, dialect: &Dialect) -> Result<Self> {
        let reader = decoding(|| SerializedFileReader::new(Bytes::from(bytes))).map_err(damaged)?;
        let groups = reader.metadata().row_groups().iter();
        let rows = groups.fold(0u64, |sum, group| sum.saturating_add(group.num_rows() as u64));
        let about = reader.metadata().file_metadata();
        let columns = about.schema_descr().root_schema().get_fields().len();
        budget.charge(&budget.by_count, rows.saturating_mul(8 * columns.max(1) as u64))?;
        let stated = dialect.version.has(ReaderFeature::StatedTypes).then(|| {
            let metadata = about.key_value_metadata().map_or(&[][..], |all| all);
            stated::types(metadata).ok_or_else(|| damaged("its columns' types can't be read"))
        });
        Ok(Self { rows: rows as usize, stated: stated.transpose()?, reader, budget })
    }

    fn column(&self, leaf: usize, column: ColumnDescPtr) -> Result<(Cells, Declared)> {
        if column.path().parts().len() > 1 || column.max_rep_level() > 0 {
            return Ok((Cells::text(), Declared::Unreadable("lists or records")));
        }
        let stated = self.stated.as_ref().and_then(|all| match column.converted_type() {
            ConvertedType::ENUM => Some(Stated::Categories),
            _ => all.get(column.name()).copied(),
        });
        let meaning = match (meaning_of(&column), stated) {
            // fastparquet stores a duration as a time of day, whose unit is then the one that counts.
            (Meaning::Clock(unit), Some(Stated::Duration(_)))
            | (_, Some(Stated::Duration(unit))) => Meaning::Duration(unit),
            _ if self.stated.is_some() && column.converted_type() == ConvertedType::INTERVAL => {
                Meaning::Interval
            }
            (meaning, _) => meaning,
        };
        let is_unsigned = matches!(meaning, Meaning::Unsigned);
        let cells = match column.physical_type() {
            Type::BOOLEAN => {
                self.cells::<BoolType>(leaf, column, |cells, value| cells.push_shown(value))
            }
            Type::INT32 => self.cells::<Int32Type>(leaf, column, |cells, &value| {
                push_integer(
                    cells,
                    if is_unsigned { (value as u32).into() } else { value.into() },
                    meaning,
                );
            }),
            Type::INT64 => self.cells::<Int64Type>(leaf, column, |cells, &value| {
                push_integer(
                    cells,
                    if is_unsigned { (value as u64).into() } else { value.into() },
                    meaning,
                );
            }),
            Type::INT96 => self.cells::<Int96Type>(leaf, column, |cells, value| {
                push_integer(cells, value.to_millis().into(), Meaning::Instant(1e-3));
            }),
            Type::FLOAT => self
                .cells::<FloatType>(leaf, column, |cells, &value| cells.push_number(value.into())),
            Type::DOUBLE => {
                self.cells::<DoubleType>(leaf, column, |cells, &value| cells.push_number(value))
            }
            Type::BYTE_ARRAY => self.cells::<ByteArrayType>(leaf, column, |cells, value| {
                push_bytes(cells, value.data(), meaning)
            }),
            Type::FIXED_LEN_BYTE_ARRAY => {
                self.cells::<FixedLenByteArrayType>(leaf, column, |cells, value| {
                    push_bytes(cells, value.data(), meaning)
                })
            }
        }?;
        let is_categorical = stated == Some(Stated::Categories);
        Ok((cells, if is_categorical { Declared::Categories } else { Declared::Nothing }))
    }

    fn cells<T: DataType>(
        &self,
        leaf: usize,
        column: ColumnDescPtr,
        push: impl Fn(&mut Cells, &T::T),
    ) -> Result<Cells> {
        let (mut cells, mut levels, mut values) =
            (Cells::Numbers(Vec::new()), Vec::new(), Vec::new());
        for (index, group) in self.reader.metadata().row_groups().iter().enumerate() {
            let pages = decoding(|| self.reader.get_row_group(index)?.get_column_page_reader(leaf))
                .map_err(damaged)?;
            let mut reader =
                ColumnReaderImpl::<T>::new(column.clone(), Box::new(CheckedPages(pages)));
            let mut left = group.num_rows() as usize;
            while left > 0 {
                levels.clear();
                values.clear();
                let read = || {
                    reader.read_records(left.min(BATCH_ROWS), Some(&mut levels), None, &mut values)
                };
                let (rows, ..) = decoding(read).map_err(damaged)?;
                ensure!((1..=left).contains(&rows), damaged("a column is shorter than the table"));
                let mut values = values.iter();
                for row in 0..rows {
                    let (before, is_present) =
                        (cells.bytes(), levels.get(row).is_none_or(|&level| level > 0));
                    match is_present.then(|| values.next()).flatten() {
                        Some(value) => push(&mut cells, value),
                        None => cells.push_text(""),
                    }
                    // The rows' count has already been charged 8 bytes a cell.
                    if let Some(more @ 1..) = cells.bytes().checked_sub(before + 8) {
                        self.budget.charge(&self.budget.by_long_text, more as u64)?;
                    }
                }
                left -= rows;
            }
        }
        Ok(cells)
    }
}

/// The reader would take memory for as many values as a dictionary claims to have.
struct CheckedPages(Box<dyn PageReader>);

impl Iterator for CheckedPages {
    type Item = ParquetResult<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}

impl PageReader for CheckedPages {
    fn get_next_page(&mut self) -> ParquetResult<Option<Page>> {
        match self.0.get_next_page()? {
            Some(Page::DictionaryPage { buf, num_values, .. })
                if num_values as usize > 8 * buf.len() =>
            {
                Err(ParquetError::General("a dictionary is shorter than it claims".into()))
            }
            page => Ok(page),
        }
    }

    fn peek_next_page(&mut self) -> ParquetResult<Option<PageMetadata>> {
        self.0.peek_next_page()
    }

    fn skip_next_page(&mut self) -> ParquetResult<()> {
        self.0.skip_next_page()
    }
}

//! Predictions as a table, in the format that a file's name promises.

use std::fmt::Write as _;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail};
use parquet::basic::{Compression, LogicalType, Repetition, Type as Physical};
use parquet::data_type::{ByteArray, ByteArrayType, DoubleType, Int64Type};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::Type;
use serde_json::Value as Json;

use super::predictions::{Prediction, Predictions};
use crate::io::spreadsheet::defused;

/// Endings that promise a format which we don't write.
const OTHER_ENDINGS: &str = "xlsx xlsm xlsb xls ods arff feather arrow ipc orc avro npy npz h5 hdf5 \
    hdf mat pkl pickle pt pth safetensors rds rdata sav dta db sqlite duckdb xml html htm yaml yml \
    toml pdf docx png jpg jpeg svg gz bz2 xz zst zip tar tgz 7z";
/// A Parquet file's row group has about so many numbers, since it is held in memory.
const GROUP_VALUES: usize = 2 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Format {
    /// With this separator.
    Text(u8),
    Json,
    JsonLines,
    Parquet,
}

impl Format {
    pub const CSV: Self = Self::Text(b',');

    /// A name that promises nothing gets CSV.
    pub fn of(path: &Path) -> Result<Self> {
        Ok(match &*path.extension().unwrap_or_default().to_string_lossy().to_lowercase() {
            "tsv" | "tab" => Self::Text(b'\t'),
            "json" => Self::Json,
            "jsonl" | "ndjson" => Self::JsonLines,
            "parquet" | "parq" | "pq" => Self::Parquet,
            other if OTHER_ENDINGS.split(' ').any(|ending| ending == other) => bail!(
                "--out: {} would be no .{other} file. End its name in .csv, .tsv, .json, .jsonl or \
                 .parquet",
                path.display()
            ),
            _ => Self::CSV,
        })
    }
}

impl Predictions {
    /// Writes them as they are made.
    pub fn write(self, format: Format, out: &mut (dyn Write + Send), is_file: bool) -> Result<()> {
        let classes = self.preprocessing.target.classes().to_vec();
        let mut header = vec![self.id_kind.to_string()];
        header.push(if classes.is_empty() { "prediction" } else { "label" }.into());
        header.extend(classes.iter().map(|class| format!("p_{class}")));
        match format {
            Format::Text(separator) => {
                // Excel reads UTF-8 only after a byte-order mark.
                if is_file && !header.iter().chain(&self.ids).all(|text| text.is_ascii()) {
                    out.write_all("\u{feff}".as_bytes())?;
                }
                self.write_text(separator, header, &classes, out)
            }
            Format::Parquet => self.write_parquet(&header, &classes, out),
            _ => self.write_json(format == Format::Json, &header, &classes, out),
        }
    }

    fn has_numbered_ids(&self) -> bool {
        self.id_kind != "file"
    }

    fn write_text(
        self,
        separator: u8,
        header: Vec<String>,
        classes: &[String],
        out: &mut dyn Write,
    ) -> Result<()> {
        let (mut table, mut number) =
            (csv::WriterBuilder::new().delimiter(separator).from_writer(out), String::new());
        table.write_record(header.into_iter().map(defused))?;
        self.for_each(|id, prediction| {
            table.write_field(defused(id.into()))?;
            match prediction {
                Prediction::Value(value) => table.write_field(value.to_string())?,
                Prediction::Class(best, logs) => {
                    table.write_field(defused(classes[best].clone()))?;
                    for log in logs {
                        table.write_field(probability(log, &mut number))?;
                    }
                }
            }
            Ok(table.write_record(None::<&[u8]>)?)
        })?;
        Ok(table.flush()?)
    }

    /// An object for each sample, on a line of its own.
    fn write_json(
        self,
        is_list: bool,
        header: &[String],
        classes: &[String],
        out: &mut dyn Write,
    ) -> Result<()> {
        let keys = Vec::from_iter(header.iter().map(|name| Json::from(&**name).to_string()));
        let ([mut before, between, end], is_numbered) = (
            if is_list { ["[\n", ",\n", "\n]\n"] } else { ["", "\n", "\n"] },
            self.has_numbered_ids(),
        );
        let mut number = String::new();
        self.for_each(|id, prediction| {
            let id = if is_numbered { id.into() } else { Json::from(id).to_string() };
            write!(
                out,
                "{}{{{}:{id},{}:",
                std::mem::replace(&mut before, between),
                keys[0],
                keys[1]
            )?;
            match prediction {
                Prediction::Value(value) => write!(out, "{}", Json::from(value))?,
                Prediction::Class(best, logs) => {
                    write!(out, "{}", Json::from(&*classes[best]))?;
                    for (key, log) in keys[2..].iter().zip(logs) {
                        write!(out, ",{key}:{}", probability(log, &mut number))?;
                    }
                }
            }
            Ok(write!(out, "}}")?)
        })?;
        Ok(write!(out, "{end}")?)
    }

    fn write_parquet(
        self,
        header: &[String],
        classes: &[String],
        out: &mut (dyn Write + Send),
    ) -> Result<()> {
        let is_numbered = self.has_numbered_ids();
        let field = |(at, name): (usize, &String)| {
            let physical = match at {
                0 if is_numbered => Physical::INT64,
                _ if at == 0 || (at == 1 && !classes.is_empty()) => Physical::BYTE_ARRAY,
                _ => Physical::DOUBLE,
            };
            let logical = (physical == Physical::BYTE_ARRAY).then_some(LogicalType::String);
            let field = Type::primitive_type_builder(name, physical).with_logical_type(logical);
            field.with_repetition(Repetition::REQUIRED).build().map(Arc::new)
        };
        let fields = header.iter().enumerate().map(field).collect::<Result<_, _>>()?;
        let schema = Type::group_type_builder("predictions").with_fields(fields).build()?;
        let properties = WriterProperties::builder().set_dictionary_enabled(false);
        let properties = properties.set_compression(Compression::SNAPPY).build();
        let mut file = SerializedFileWriter::new(out, schema.into(), properties.into())?;

        let (mut left, mut group) = (self.ids.len(), Group::default());
        self.for_each(|id, prediction| {
            match id.parse().ok().filter(|_| is_numbered) {
                Some(number) => group.numbers.push(number),
                None => group.texts[0].push(id.into()),
            }
            match prediction {
                Prediction::Value(value) => group.values.push(value),
                Prediction::Class(best, logs) => {
                    group.texts[1].push(classes[best].as_str().into());
                    group.values.extend(logs.into_iter().map(f64::exp));
                }
            }
            left -= 1;
            match left == 0 || group.values.len() >= GROUP_VALUES {
                true => std::mem::take(&mut group).write(&mut file, classes.len().max(1)),
                false => Ok(()),
            }
        })?;
        Ok(file.close().map(drop)?)
    }
}

/// To eight decimals. Among many classes most are 0, and formatting is most of the work.
fn probability(log: f64, buffer: &mut String) -> &str {
    if log < -20.0 {
        return "0.00000000";
    }
    buffer.clear();
    _ = write!(buffer, "{:.8}", log.exp());
    buffer
}

/// Some rows' columns, in their order. Those that the table lacks stay empty.
#[derive(Default)]
struct Group {
    numbers: Vec<i64>,
    /// Files' names, and labels.
    texts: [Vec<ByteArray>; 2],
    /// Row after row.
    values: Vec<f64>,
}

impl Group {
    fn write(self, file: &mut SerializedFileWriter<impl Write + Send>, width: usize) -> Result<()> {
        let mut group = file.next_row_group()?;
        let mut numbers = Some(&self.numbers).filter(|numbers| !numbers.is_empty());
        let (mut texts, mut values) =
            (self.texts.iter().filter(|texts| !texts.is_empty()), self.values.iter());
        while let Some(mut column) = group.next_column()? {
            if let Some(numbers) = numbers.take() {
                column.typed::<Int64Type>().write_batch(numbers, None, None)?;
            } else if let Some(texts) = texts.next() {
                column.typed::<ByteArrayType>().write_batch(texts, None, None)?;
            } else {
                let own = Vec::from_iter(values.clone().step_by(width).copied());
                column.typed::<DoubleType>().write_batch(&own, None, None)?;
                values.next();
            }
            column.close()?;
        }
        Ok(group.close().map(drop)?)
    }
}

//! A table's columns as inputs, and the features that they become.

use std::f64::consts::TAU;

use anyhow::{Result, anyhow, bail};
use tch::Tensor;

use super::categories;
use super::onnx::{Dtype, Port, Value, Writer};
use crate::data::calendar::{self, DAY, Part, YEAR};
use crate::data::{Column, ReaderVersion};
use crate::io::message::quote;

/// One column's.
pub(super) enum Features<'w> {
    /// A row for each sample.
    Numbers(Value<'w>),
    /// Which of so many features is 1. With none, it is their number.
    OneOf(Value<'w>, usize),
}

impl<'w> Features<'w> {
    pub fn dense(&self) -> Value<'w> {
        match *self {
            Self::Numbers(rows) => rows,
            Self::OneOf(index, count) => {
                let all = Tensor::arange(count as i64, tch::kind::INT64_CPU);
                index.unsqueeze(1).is("Equal", all).to(Dtype::Float64)
            }
        }
    }
}

fn port(column: &Column) -> Port {
    let (dtype, holds) = match column {
        Column::Number { unit: None, .. } => (Dtype::Float64, "numbers; NaN if empty".into()),
        Column::Number { unit: Some(unit), .. } => {
            (Dtype::Float64, format!("numbers ({unit}); NaN if empty"))
        }
        Column::Time { parts, .. } => {
            let start = if parts.contains(&Part::Time) { "1970" } else { "midnight" };
            (Dtype::Float64, format!("seconds since {start}; NaN if empty"))
        }
        Column::Categorical { .. } | Column::Text { .. } => {
            (Dtype::String, "categories; \"\" if empty".into())
        }
    };
    // pandas gives its index no name, and ONNX needs one.
    Port::new(
        Some(column.name()).filter(|name| !name.is_empty()).unwrap_or("unnamed"),
        dtype,
        &[],
        holds,
    )
}

/// Declares an input for each column.
pub(super) fn features<'w>(
    writer: &'w Writer,
    columns: &[Column],
    version: ReaderVersion,
) -> Result<Vec<Features<'w>>> {
    let inputs = Vec::from_iter(columns.iter().map(|column| writer.input(port(column))));
    let of_column = |(column, cells): (&Column, Value<'w>)| {
        encode(column, cells, version).map_err(|why| {
            let without =
                if columns.len() > 1 { ", or train again with it in data.ignore" } else { "" };
            anyhow!("the column {} {why}. Use train predict{without}", quote(column.name()))
        })
    };
    columns.iter().zip(inputs).map(of_column).collect()
}

fn encode<'w>(column: &Column, cells: Value<'w>, version: ReaderVersion) -> Result<Features<'w>> {
    let parts = match column {
        Column::Number { fill, flag, .. } => {
            let (numbers, is_empty) = with_gaps(cells);
            let flag = flag.then(|| is_empty.to(Dtype::Float64));
            Vec::from_iter([numbers.masked_fill(is_empty, *fill)].into_iter().chain(flag))
        }
        Column::Time { parts, origin, .. } => {
            let (seconds, is_empty) = with_gaps(cells);
            let of_part = |&part| of_time(part, seconds, *origin).masked_fill(is_empty, 0.0);
            parts.iter().map(of_part).collect()
        }
        Column::Categorical { categories, .. } => {
            let indices = categories::indices(cells, categories, version)?;
            return Ok(Features::OneOf(indices, categories.len()));
        }
        Column::Text { .. } => {
            bail!("is free text, which ONNX's operators can't split into letters")
        }
    };
    Ok(Features::Numbers(Value::cat(&parts, 1)))
}

/// As a matrix of one column, and where that is empty.
fn with_gaps(cells: Value<'_>) -> (Value<'_>, Value<'_>) {
    let numbers = cells.unsqueeze(1);
    (numbers, numbers.is_nan())
}

fn of_time(part: Part, seconds: Value<'_>, origin: f64) -> Value<'_> {
    let cycle = |period: f64| {
        // Older runtimes have no cosine in float64.
        let angle = (seconds.remainder(period) * (TAU / period)).to(Dtype::Float32);
        Value::cat(&[angle.unary("Sin"), angle.unary("Cos")], 1).to(Dtype::Float64)
    };
    match part {
        Part::Time => (seconds - origin) / YEAR,
        Part::Weekday => {
            let since_monday =
                (seconds + calendar::FIRST_WEEKDAY as f64 * DAY).remainder(7.0 * DAY);
            let starts = Tensor::arange(8, tch::kind::DOUBLE_CPU) * DAY;
            let has_begun = since_monday.is("GreaterOrEqual", starts).to(Dtype::Float64);
            has_begun.slice(1, 0..7) - has_begun.slice(1, 1..8)
        }
        Part::Season => cycle(YEAR),
        Part::TimeOfDay => cycle(DAY),
    }
}

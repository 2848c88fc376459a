//! From a column's strings to its categories.

use anyhow::{Result, ensure};

use super::onnx::Attribute::{Int, Ints, Text, Texts};
use super::onnx::{Dtype, Value};
use super::spellings;
use crate::data::ReaderVersion;

/// With a pattern of many more bytes, ONNX Runtime's RE2 is slow and complains.
const USUAL_PATTERN: usize = 12_000;
/// And then it refuses.
const MAX_PATTERN: usize = 100_000;

/// Each cell's category, or for none their number.
pub(super) fn indices<'w>(
    cells: Value<'w>,
    categories: &[String],
    version: ReaderVersion,
) -> Result<Value<'w>> {
    let none = categories.len() as i64;
    let all = Vec::from_iter(0..none);
    let table = [
        ("keys_strings", Texts(categories)),
        ("values_int64s", Ints(&all)),
        ("default_int64", Int(none)),
    ];
    let mut found = cells.writer.node("LabelEncoder", &[cells], &table, Dtype::Int64);
    for (frame, patterns) in spellings::of(categories, version) {
        if !patterns.is_empty() {
            let next = the_one_match(cells, &frame, &patterns, none)?;
            found = found.masked_fill(found.is("Equal", none as f64), next);
        }
    }
    Ok(found)
}

/// The patterns lie in a square, with one expression for each row and each column. So few of them
/// tell many categories apart.
fn the_one_match<'w>(
    cells: Value<'w>,
    frame: &[String; 2],
    patterns: &[(String, i64)],
    none: i64,
) -> Result<Value<'w>> {
    let (writer, side) = (cells.writer, patterns.len().isqrt());
    // How many of the groups match each cell, and the first that does.
    let search = |groups: Vec<Vec<&str>>| {
        let matches = groups.iter().map(|group| Ok(any_matches(cells, frame, group)?.unsqueeze(1)));
        let matches = Value::cat(&matches.collect::<Result<Vec<_>>>()?, 1).to(Dtype::Float32);
        anyhow::Ok((matches.reduce("ReduceSum", &[1], false), matches.argmax(1)))
    };
    let all = Vec::from_iter(patterns.iter().map(|(pattern, _)| &pattern[..]));
    let column = |first| all[first..].iter().step_by(side).copied().collect();
    let (rows, row) = search(all.chunks(side).map(Vec::from).collect())?;
    let (columns, column) = search((0..side).map(column).collect())?;
    let is_unclear = (rows * columns).to(Dtype::Int64).is("Equal", 1.0).unary("Not");
    let place = (row * side as f64 + column).masked_fill(is_unclear, all.len() as f64);
    let indices = Vec::from_iter(patterns.iter().map(|&(_, index)| index).chain([none]));
    Ok(writer.ints(&indices).index_select(0, place))
}

fn any_matches<'w>(
    cells: Value<'w>,
    frame @ [before, after]: &[String; 2],
    patterns: &[&str],
) -> Result<Value<'w>> {
    let either = patterns.join("|");
    if either.len() > USUAL_PATTERN && patterns.len() > 1 {
        let (some, others) = patterns.split_at(patterns.len() / 2);
        let of = |half| any_matches(cells, frame, half);
        return Ok(of(some)?.binary("Or", of(others)?));
    }
    ensure!(
        either.len() <= MAX_PATTERN,
        "has a category of thousands of letters, which is too long"
    );
    let pattern = format!("{before}(?:{either}){after}");
    Ok(cells.writer.node("RegexFullMatch", &[cells], &[("pattern", Text(&pattern))], Dtype::Bool))
}

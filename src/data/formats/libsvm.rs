//! LIBSVM's text format: a line is `label index:value index:value ...`.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::input;
use crate::data::{ReaderFeature, ReaderVersion, Samples, Table};
use crate::distributed::Shard;
use crate::io::console;
use crate::io::message::quote;

/// The widest set on the LIBSVM site, kdd2012, has 55 million columns.
const MAX_INDEX: usize = 100_000_000;

/// The training rows, the test rows, and the index that the files give the first column.
pub(crate) fn load(
    (train_path, test_path): (&Path, Option<&Path>),
    least_width: usize,
    version: ReaderVersion,
    shard: Shard,
) -> Result<(Table, Option<Table>, usize)> {
    let mut train = read(train_path, true, version, shard)?;
    let mut test = test_path.map(|path| read(path, true, version, shard)).transpose()?;
    // Deciding for each file alone would shift one of them whenever it never uses index 0.
    let counts_from_zero = test.iter().chain([&train]).any(Table::uses_first_column);
    if !counts_from_zero {
        test.iter_mut().chain([&mut train]).for_each(Table::drop_first_column);
    }
    let shown = train_path.display();
    ensure!(train.width > 0, "{shown} has no features. Write each row as `label index:value ...`");
    train.width = train.width.max(least_width);
    // A column that training never saw would keep a weight of zero.
    let test = test.map(|test| test.with_width(train.width));
    Ok((train, test, usize::from(!counts_from_zero)))
}

/// New rows for a model of `width` features. Unless it `needs_labels`, a row may lack its label.
pub(crate) fn read_unseen(
    path: &Path,
    first_index: usize,
    width: usize,
    needs_labels: bool,
    version: ReaderVersion,
) -> Result<Table> {
    let mut table = read(path, needs_labels, version, Shard::WHOLE)?;
    if first_index == 1 {
        ensure!(
            !table.uses_first_column(),
            "{} uses the index 0, and the training file counted from 1. Number the columns alike",
            path.display()
        );
        table.drop_first_column();
    }
    Ok(table.with_width(width))
}

/// Some collections start a file with its numbers of rows, columns and labels.
fn read(path: &Path, needs_labels: bool, version: ReaderVersion, shard: Shard) -> Result<Table> {
    let read = |counts_line| read_rows(path, needs_labels, counts_line, shard);
    let Rows { mut table, mut counts, starts_bare } = read(None)?;
    // One count alone is spelled as a row with no entries.
    let others = (table.count() - 1) as f64;
    let is_count =
        table.labels[0] == others && others > 2.0 && !table.labels[1..].contains(&others);
    if is_count && starts_bare && counts.is_none() && version.has(ReaderFeature::RowCountLine) {
        Rows { table, counts, .. } = read(Some(table.line(0)))?;
    }
    if let Some((line, rows)) = counts {
        let (place, found) = (format!("{}, line {line}", path.display()), table.count());
        ensure!(
            rows == found,
            "{place}: this looks like a line of counts that promises {rows} rows, and {found} follow. \
             Get the whole file, or remove the line"
        );
        console::note(format!("note: {place}: the line of counts is passed over"));
    }
    Ok(table)
}

struct Rows {
    table: Table,
    /// The line of counts, and the rows that it promises.
    counts: Option<(usize, usize)>,
    /// Whether the first row has no entries.
    starts_bare: bool,
}

fn read_rows(
    path: &Path,
    needs_labels: bool,
    counts_line: Option<usize>,
    shard: Shard,
) -> Result<Rows> {
    let mut table = Table::empty(path).kept_for(shard);
    let (mut entries, mut counts, mut starts_bare) = (Vec::new(), None, false);
    input::for_each_line(path, |line, number| {
        // A byte-order mark lands mid-file when files are joined with `cat`.
        let content = line.split('#').next().unwrap_or(line).trim_start_matches('\u{feff}');
        if content.trim().is_empty() {
            return Ok(());
        }
        if table.count() == 0 && counts.is_none() {
            starts_bare = !content.contains(':');
            let wholes =
                content.split_whitespace().map(str::parse).collect::<Result<Vec<usize>, _>>();
            let wholes = wholes
                .ok()
                .filter(|wholes| (2..=3).contains(&wholes.len()) || counts_line == Some(number));
            if let Some(wholes) = wholes {
                counts = Some((number, wholes[0]));
                return Ok(());
            }
        }
        let label = parse_row(content, needs_labels, &mut entries);
        let label =
            label.map_err(|error| other_format(content).map_or(error, |what| anyhow!(what)))?;
        table.push(label, entries.iter().copied(), number);
        Ok(())
    })?;
    ensure!(table.count() > 0, "{} has no rows. Is it the right file?", path.display());
    Ok(Rows { table, counts, starts_bare })
}

/// Gives a row's label, and leaves its `entries` in the order of their indices.
fn parse_row(content: &str, needs_label: bool, entries: &mut Vec<(usize, f64)>) -> Result<f64> {
    let mut words = content.split_whitespace().peekable();
    let label = words.next_if(|word| needs_label || !word.contains(':')).unwrap_or("0");
    let label = finite(label).with_context(|| {
        format!(
            "the label {} is not a finite number. Write each row as `label index:value ...`",
            quote(label)
        )
    })?;
    entries.clear();
    for word in words.filter(|word| !word.starts_with("qid:")) {
        entries.push(entry(word)?);
    }
    entries.sort_unstable_by_key(|&(index, _)| index);
    if let Some(pair) = entries.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        bail!("the index {} is repeated. Keep one value for it", pair[0].0);
    }
    Ok(label)
}

/// What a line is that is no row.
fn other_format(line: &str) -> Option<String> {
    let words = Vec::from_iter(line.split_whitespace());
    let labels =
        words[..words.iter().position(|word| word.contains(':')).unwrap_or(words.len())].join(" ");
    let each = Vec::from_iter(labels.split([',', ' ']).filter(|label| !label.is_empty()));
    match line.contains(':') {
        _ if each.len() < 2 && !labels.contains(';') => None,
        true => each.iter().all(|label| label.parse::<i64>().is_ok()).then(|| {
            format!(
                "the row has several labels, {}, and multi-label data is not supported. Give each \
                 row one label, with a point if it has decimals",
                quote(&labels)
            )
        }),
        false => Some(
            "this is no row of the form `label index:value ...`. For a CSV file, set data.name \
             to table"
                .into(),
        ),
    }
}

fn entry(word: &str) -> Result<(usize, f64)> {
    let is_index = |text: &str| !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit());
    let Some((index, value)) = word.split_once(':').filter(|(index, _)| is_index(index)) else {
        bail!("expected `index:value` with a whole index, as in `3:0.5`, found {}", quote(word));
    };
    let index = index.parse().ok().filter(|&index| index <= MAX_INDEX).with_context(|| {
        format!("the index {} is over the limit of {MAX_INDEX}. Renumber the columns", quote(index))
    })?;
    let value = finite(value).with_context(|| {
        format!(
            "the value {} at index {index} is not a finite number. Write it as in 0.5, or leave \
             the entry out",
            quote(value)
        )
    })?;
    Ok((index, value))
}

fn finite(text: &str) -> Option<f64> {
    let number = text.parse().or_else(|_| text.replace('\u{2212}', "-").parse());
    number.ok().filter(|number: &f64| number.is_finite())
}

//! LIBSVM's text format: a line is `label index:value index:value ...`.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::input;
use crate::data::{Samples, Table};
use crate::shard::Shard;
use crate::text::quote;

/// The widest set on the LIBSVM site, kdd2012, has 55 million columns.
const MAX_INDEX: usize = 100_000_000;

/// The training rows, the test rows, and the index that the files give the first column.
pub(crate) fn load(
    train_path: &Path,
    test_path: Option<&Path>,
    shard: Shard,
) -> Result<(Table, Option<Table>, usize)> {
    let mut train = read(train_path, true, shard)?;
    let mut test = test_path.map(|path| read(path, true, shard)).transpose()?;
    // Deciding for each file alone would shift one of them whenever it never uses index 0.
    let counts_from_zero = test.iter().chain([&train]).any(Table::uses_first_column);
    if !counts_from_zero {
        test.iter_mut().chain([&mut train]).for_each(Table::drop_first_column);
    }
    let shown = train_path.display();
    ensure!(train.width > 0, "{shown} has no features. Write each row as `label index:value ...`");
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
) -> Result<Table> {
    let mut table = read(path, needs_labels, Shard::WHOLE)?;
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

fn read(path: &Path, needs_labels: bool, shard: Shard) -> Result<Table> {
    let mut table = Table::empty(path).kept_for(shard);
    let mut entries = Vec::new();
    input::for_each_line(path, |line, number| {
        let content = line.split('#').next().unwrap_or(line);
        // A byte-order mark lands mid-file when files are joined with `cat`.
        let mut words = content.trim_start_matches('\u{feff}').split_whitespace().peekable();
        if words.peek().is_none() {
            return Ok(());
        }
        let label = words.next_if(|word| needs_labels || !word.contains(':')).unwrap_or("0");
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
        table.push(label, entries.iter().copied(), number);
        Ok(())
    })?;
    ensure!(table.count() > 0, "{} has no rows. Is it the right file?", path.display());
    Ok(table)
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

//! A table that is a folder of Parquet files, as Spark, Dask, DuckDB and pandas write one.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::{Budget, read_within, starts_like_one};
use crate::data::formats::tabular::cells::Cells;
use crate::data::formats::tabular::dialect::Dialect;
use crate::data::formats::tabular::encoding::decode;
use crate::data::formats::tabular::sheet::{Declared, Field, Sheet};
use crate::data::names::words;
use crate::io::failure::cannot_read;
use crate::io::message::quote;
use crate::io::text;

/// Only a circle of links goes deeper.
const MAX_DEPTH: usize = 16;

pub(crate) fn read(folder: &Path, dialect: &Dialect) -> Result<Sheet> {
    let (shown, mut parts) = (folder.display(), Vec::new());
    ensure!(
        !folder.join("_delta_log").exists(),
        "{shown} is a Delta table, whose files hold deleted rows too. Export it as Parquet"
    );
    find_parts(folder, 0, &mut parts)?;
    let within =
        |part: &Path| part.strip_prefix(folder).unwrap_or(part).to_string_lossy().into_owned();
    parts.sort_by_cached_key(|part| in_counting_order(&within(part)));
    let is_held_out = |part: &&PathBuf| {
        words(&within(part))
            .iter()
            .any(|word| ["test", "val", "valid", "validation"].contains(&&**word))
    };
    let (held_out, others): (Vec<_>, Vec<_>) = parts.iter().partition(is_held_out);
    if let (Some(part), false) = (held_out.first(), others.is_empty()) {
        bail!(
            "{shown} has training and held-out files, such as {}. Give each split's file or folder, \
             as data.path and data.test_path",
            within(part)
        );
    }
    let sizes = parts.iter().filter_map(|part| Some(part.metadata().ok()?.len()));
    let (budget, mut whole) = (Budget::for_files_of(sizes.sum()), None::<Sheet>);
    for path in &parts {
        let bytes = text::read_whole(path)?;
        ensure!(
            starts_like_one(&bytes[..bytes.len().min(32)]),
            "{shown} is a folder, and {} in it is no Parquet file. Give one file, or a folder of \
             Parquet parts alone",
            within(path)
        );
        let mut part = read_within(&budget, path, bytes, dialect)?;
        add_partitions(&mut part, &within(path));
        match &mut whole {
            Some(whole) => append(whole, &part)?,
            None => whole = Some(part),
        }
    }
    let Some(Sheet { fields, lines, .. }) = whole else {
        bail!("{shown} is a folder with no files. Give the table's file")
    };
    let mut sheet = Sheet::new(folder, ("Parquet parts", "index"), fields, dialect);
    sheet.lines = (0..lines.len()).collect();
    Ok(sheet)
}

/// Names that start with a dot or an underscore are the writer's own notes.
fn find_parts(folder: &Path, depth: usize, parts: &mut Vec<PathBuf>) -> Result<()> {
    ensure!(
        depth < MAX_DEPTH,
        "{}: the folders link in a circle. Remove the link",
        folder.display()
    );
    for entry in folder.read_dir().with_context(cannot_read(folder))? {
        let entry = entry.with_context(cannot_read(folder))?;
        let name = entry.file_name().to_string_lossy().into_owned();
        match entry.path() {
            _ if name.starts_with(['.', '_']) && !name.contains('=') => {}
            path if path.is_dir() => find_parts(&path, depth + 1, parts)?,
            path => parts.push(path),
        }
    }
    Ok(())
}

/// A key that sorts `part.2` before `part.10`.
fn in_counting_order(name: &str) -> Vec<(usize, Vec<u8>)> {
    let runs = name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit());
    runs.map(|run| (run.len(), run.into())).collect()
}

/// A folder called `city=Oslo` stands for a column that its files leave out.
fn add_partitions(part: &mut Sheet, path: &str) {
    let unescaped = |text| {
        let bytes =
            Vec::from_iter(percent_encoding::percent_decode_str(text).filter(|&byte| byte != 0));
        decode(&bytes).0.into_owned()
    };
    for (name, value) in path.rsplit('/').skip(1).filter_map(|folder| folder.split_once('=')) {
        let (name, mut cells) = (unescaped(name), Cells::text());
        let value =
            if value == "__HIVE_DEFAULT_PARTITION__" { String::new() } else { unescaped(value) };
        if part.fields.iter().all(|field| field.name != name) {
            part.lines.iter().for_each(|_| cells.push_text(&value));
            part.fields.push(Field::new(name, cells, Declared::Nothing));
        }
    }
}

fn append(whole: &mut Sheet, part: &Sheet) -> Result<()> {
    for [one, other] in [[&*whole, part], [part, &*whole]] {
        let lacks = |field: &&Field| other.fields.iter().all(|own| own.name != field.name);
        if let Some(field) = one.fields.iter().find(lacks) {
            bail!(
                "{} has a column {}, and {} has none. Keep only one table's parts in the folder",
                one.source,
                quote(&field.name),
                other.source
            );
        }
    }
    for field in &mut whole.fields {
        let own = part.fields.iter().find(|own| own.name == field.name);
        own.into_iter().for_each(|own| field.cells.append(&own.cells));
        if field.declared == Declared::Nothing {
            field.declared = own.map_or(Declared::Nothing, |own| own.declared);
        }
    }
    whole.lines.extend(&part.lines);
    Ok(())
}

//! Tables of named columns, as spreadsheets, pandas, R and Weka save them.

mod arff;
pub(crate) mod cells;
pub(crate) mod codes;
mod csv;
pub(crate) mod dates;
pub(crate) mod dialect;
mod encoding;
pub(crate) mod header;
pub(crate) mod numbers;
mod parquet;
pub(crate) mod quantities;
pub(crate) mod sheet;
pub(crate) mod times;
pub(crate) mod units;
mod workbook;

use std::io::{Cursor, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use self::dialect::Dialect;
use self::sheet::Sheet;
use super::input;
use crate::data::ReaderFeature;
use crate::io::failure::cannot_read;

/// How files start that people mistake for tables, and what to do with them.
const OTHER_FORMATS: [(&[u8], &str); 9] = [
    (b"ARROW1", "a Feather file. Save it as Parquet or CSV"),
    (b"\x89HDF", "an HDF5 file. Save it as Parquet or CSV"),
    (b"SQLite format", "an SQLite database. Export the table as CSV"),
    (b"\x80\x04\x95", "a pickle. Save it as Parquet or CSV"),
    (b"\x80\x05\x95", "a pickle. Save it as Parquet or CSV"),
    (b"\x93NUMPY", "a NumPy array. Save it with its targets by numpy.savez, for data.name: npz"),
    (b"PARE\x00", "an encrypted Parquet file. Save it without encryption"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd. Unpack it"),
    (b"version https://git-lfs", "a Git LFS pointer. Fetch the file itself with `git lfs pull`"),
];

/// Reads a table in whichever format its content shows.
pub(crate) fn read(path: &Path, dialect: &Dialect) -> Result<Sheet> {
    let sheet =
        if path.is_dir() { parquet::parts::read(path, dialect) } else { read_file(path, dialect) }?;
    ensure!(sheet.rows() > 0, "{} has a header and no rows. Add some", sheet.source);
    Ok(sheet)
}

fn read_file(path: &Path, dialect: &Dialect) -> Result<Sheet> {
    let (shown, mut file) = (path.display(), input::unpack(path)?);
    let start = input::read_up_to(&mut file, 32, path)?;
    if let Some((_, other)) = OTHER_FORMATS.iter().find(|(magic, _)| start.starts_with(magic)) {
        bail!("{shown} is {other}");
    }
    let (is_workbook, is_parquet) =
        (workbook::starts_like_one(&start), parquet::starts_like_one(&start));
    ensure!(
        is_workbook || dialect.sheet.is_none(),
        "{shown} is no workbook, so it has no sheets. Remove data.sheet"
    );
    let mut file = Cursor::new(start).chain(file);
    if is_workbook || is_parquet {
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).with_context(cannot_read(path))?;
        if is_workbook {
            workbook::read(path, &bytes, dialect)
        } else {
            parquet::read(path, bytes, dialect)
        }
    } else {
        let mut text = csv::plain_lines(file).with_context(cannot_read(path))?;
        let top = input::read_up_to(&mut text, csv::TOP_BYTES, path)?;
        match arff::starts_like_one(&top) && dialect.version.has(ReaderFeature::Arff) {
            true => arff::read(path, Cursor::new(top).chain(text), dialect),
            false => csv::read(path, &top, text, dialect),
        }
    }
}

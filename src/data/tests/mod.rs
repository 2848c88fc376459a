mod cells;
mod csv;
mod dates;
mod download;
mod image_folders;
mod images;
mod mutated;
mod pickles;
mod tables;
mod typed_tables;

use std::io::Write;

use anyhow::Result;
use flate2::Compression;
use flate2::write::GzEncoder;

use super::{DataSpec, Dataset, Fetch, ReaderVersion};
use crate::distributed::Shard;
use crate::testing::Scratch;
use crate::yaml::{Document, de};

/// Loads a `data:` section of these `options` beside these `files`, as a new run would.
fn load_with(files: &[(&str, &[u8])], options: &str) -> Result<Dataset> {
    load_as(ReaderVersion::LATEST, files, options)
}

fn load_as(version: ReaderVersion, files: &[(&str, &[u8])], options: &str) -> Result<Dataset> {
    let (scratch, version) = (Scratch::new(), u64::from(version));
    files.iter().for_each(|(name, bytes)| _ = scratch.write(name, bytes));
    let spec =
        scratch.write("spec.yaml", format!("data: {{reader_version: {version}, {options}}}"));
    let document = Document::load(&spec, &[])?;
    de::read::<DataSpec>(document.root.get("data").unwrap(), "data")?
        .load(Fetch::Never, Shard::WHOLE)
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

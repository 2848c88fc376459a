//! NumPy's files: one array in a `.npy`, or several in a `.npz`.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use npyz::{DType, Endianness, NpyFile, NpyHeader, Order, TypeChar};
use tch::{Kind, Tensor};
use zip::ZipArchive;

use crate::io::message::quote;
use crate::io::text;
use crate::yaml::names;

const MAGIC: &[u8] = b"\x93NUMPY";
/// NumPy itself refuses a longer one.
const MAX_HEADER_BYTES: u32 = 10_000;
/// The most that deflate can do. Arrays of mostly zeros come near it.
const MAX_EXPANSION: u64 = 1032;
const MAX_UNPACKED_BYTES: u64 = 16 << 30;

pub(crate) enum Values {
    Numbers(Tensor),
    Texts(Vec<String>),
}

pub(crate) struct Array {
    pub values: Values,
    pub name: String,
    /// The file and the array's name.
    pub source: String,
}

pub(crate) struct Archive {
    path: PathBuf,
    /// `None` for a `.npy`, whose one array goes by the name `x`.
    zip: Option<ZipArchive<BufReader<File>>>,
    pub names: Vec<String>,
}

/// Whether the file starts as NumPy's do, or has their ending.
pub(crate) fn is_numpy(path: &Path) -> bool {
    path.extension().is_some_and(|end| end == "npz" || end == "npy") || starts_with_magic(path)
}

fn starts_with_magic(path: &Path) -> bool {
    let mut start = [0; MAGIC.len()];
    // A look into a pipe would take the bytes from its reader.
    path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start == MAGIC
}

impl Archive {
    pub fn open(path: &Path) -> Result<Self> {
        let file = text::open(path)?;
        if starts_with_magic(path) {
            return Ok(Self { path: path.into(), zip: None, names: vec!["x".into()] });
        }
        let zip = ZipArchive::new(BufReader::new(file)).map_err(|error| {
            let shown = path.display();
            anyhow::anyhow!("{shown} is not a whole .npz file ({error}). Write it with numpy.savez")
        })?;
        let names =
            zip.file_names().flatten().filter_map(|name| Some(name.strip_suffix(".npy")?.into()));
        let names = Vec::from_iter(names);
        ensure!(!names.is_empty(), "{} holds no arrays. Write it with numpy.savez", path.display());
        Ok(Self { path: path.into(), names, zip: Some(zip) })
    }

    pub fn read(&mut self, name: &str) -> Result<Array> {
        let (shown, valid) =
            (self.path.display(), Vec::from_iter(self.names.iter().map(String::as_str)));
        ensure!(valid.contains(&name), "{shown}: {}", names::unknown("array", name, &valid));
        let (source, bytes) = match &mut self.zip {
            None => (shown.to_string(), text::read_whole(&self.path)?),
            Some(zip) => {
                let source = format!("{shown}, array {}", quote(name));
                let bytes = unpack(zip, name).with_context(|| source.clone())?;
                (source, bytes)
            }
        };
        Ok(Array {
            values: decode(bytes).with_context(|| source.clone())?,
            name: name.into(),
            source,
        })
    }
}

fn unpack(zip: &mut ZipArchive<BufReader<File>>, name: &str) -> Result<Vec<u8>> {
    let damaged = |error: &dyn std::fmt::Display| {
        anyhow::anyhow!("it is damaged ({error}). Write the file again")
    };
    let entry = zip.by_name(&format!("{name}.npy")).map_err(|error| damaged(&error))?;
    let size = entry.size();
    ensure!(
        size <= MAX_UNPACKED_BYTES && size / MAX_EXPANSION <= entry.compressed_size(),
        "it claims {size} bytes, more than it can hold or over the limit of {MAX_UNPACKED_BYTES}"
    );
    let mut bytes = Vec::new();
    // One more, so that the reader reaches the end and checks the checksum.
    entry.take(size + 1).read_to_end(&mut bytes).map_err(|error| damaged(&error))?;
    Ok(bytes)
}

fn decode(mut bytes: Vec<u8>) -> Result<Values> {
    if let [_, _, _, _, _, _, 2..=255, _, a, b, c, d, ..] = bytes[..] {
        ensure!(u32::from_le_bytes([a, b, c, d]) <= MAX_HEADER_BYTES, "its header is too long");
    }
    let mut data = &bytes[..];
    let header = NpyHeader::from_reader(&mut data).ok();
    let header =
        header.context("its header is not NumPy's. Write the file again with numpy.savez")?;
    ensure!(
        !header.uses_pickled_array(),
        "it holds pickled Python objects, which are code and are not read. Save it with \
         .astype(float) or .astype(str)"
    );
    let DType::Plain(dtype) = header.dtype() else {
        bail!("it has named fields. Save a plain array, or use a CSV file")
    };
    let size = dtype.num_bytes().unwrap_or(0);
    let needed =
        header.shape().iter().try_fold(size as u64, |total, &side| total.checked_mul(side));
    ensure!(needed != Some(0), "it is empty");
    ensure!(
        needed == Some(data.len() as u64),
        "its {} bytes don't fit its shape {:?}, so it is truncated or damaged. Write the file \
         again",
        data.len(),
        header.shape()
    );
    let kind = match (dtype.type_char(), size) {
        (TypeChar::UnicodeStr | TypeChar::ByteStr, _) => {
            ensure!(
                header.len() == header.shape().first().copied().unwrap_or(0),
                "it holds text in several columns. Use a CSV file"
            );
            return Ok(Values::Texts(NpyFile::with_header(header, data).into_vec()?));
        }
        (TypeChar::Bool | TypeChar::Uint, 1) => Kind::Uint8,
        (TypeChar::Int, 1) => Kind::Int8,
        (TypeChar::Int | TypeChar::Uint, 2) => Kind::Int16,
        (TypeChar::Int | TypeChar::Uint, 4) => Kind::Int,
        (TypeChar::Int | TypeChar::Uint, 8) => Kind::Int64,
        (TypeChar::Float, 2) => Kind::Half,
        (TypeChar::Float, 4) => Kind::Float,
        (TypeChar::Float, 8) => Kind::Double,
        _ => bail!("its dtype {dtype} is not read. Save it with .astype(float)"),
    };
    let start = bytes.len() - data.len();
    let data = &mut bytes[start..];
    if ![Endianness::of_machine(), Endianness::Irrelevant].contains(&dtype.endianness()) {
        data.chunks_mut(size).for_each(<[u8]>::reverse);
    }
    let mut shape = Vec::from_iter(header.shape().iter().map(|&side| side as i64));
    let mut axes = Vec::from_iter(0..shape.len() as i64);
    if header.order() == Order::Fortran {
        shape.reverse();
        axes.reverse();
    }
    let numbers = Tensor::f_from_data_size(data, &shape, kind)?.permute(axes);
    // tch has no wide unsigned types, so those were read as signed.
    if dtype.type_char() == TypeChar::Uint && size > 1 {
        let wrapped = numbers.lt(0).to_kind(Kind::Double) * 256f64.powi(size as i32);
        return Ok(Values::Numbers(numbers.to_kind(Kind::Double) + wrapped));
    }
    Ok(Values::Numbers(numbers))
}

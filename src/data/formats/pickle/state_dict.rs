//! The weights in a file from `torch.save`. Its pickle describes each tensor as a view of a storage.
//! Since PyTorch 1.6 the storages lie beside the pickle in a zip archive, and before that after it.

use std::borrow::Cow;
use std::collections::HashMap;
use std::io::{Cursor, Read, Seek};

use anyhow::{Context, Result, anyhow, bail, ensure};
use tch::{Kind, Tensor};
use zip::ZipArchive;
use zip::read::{ZipFile, ZipReadOptions};
use zip::result::ZipResult;

use super::objects::{Name, Object, Value};
use super::parser::parse_first;
use crate::data::formats::input::most_unpacked;
use crate::io::message::{quote, some_of};

/// The number that the older format opens with, after its protocol.
const MAGIC: &[u8] = b"\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19";
/// Where training scripts put the weights in a checkpoint.
const USUAL_KEYS: [&str; 5] = ["state_dict", "model_state_dict", "model", "net", "module"];
const DAMAGED: &str = "it is truncated or damaged";

pub(crate) struct StateDict {
    pub tensors: Vec<(String, Tensor)>,
    /// The checkpoint's entry that they are from, if they are not the whole file.
    pub key: Option<String>,
}

type Storages<'a> = HashMap<String, Cow<'a, [u8]>>;

/// `None` if the bytes are not from `torch.save`.
pub(crate) fn read(bytes: &[u8]) -> Option<Result<StateDict>> {
    let has_magic = bytes[..bytes.len().min(32)].windows(MAGIC.len()).any(|part| part == MAGIC);
    let most = most_unpacked(bytes.len() as u64);
    match bytes {
        [b'P', b'K', 3, 4, ..] => Some(read_zip(bytes, most)),
        [0x80, ..] if has_magic => Some(read_older(bytes, most)),
        _ if bytes.get(257..262) == Some(b"ustar") => {
            Some(Err(anyhow!("it is a tar archive, as PyTorch wrote them before version 0.2")))
        }
        _ => None,
    }
}

/// An entry of a file of PyTorch's. After `set_crc32_options(False)`, its checksums are all 0.
pub(crate) fn zip_entry<R: Read + Seek>(
    archive: &mut ZipArchive<R>,
    index: usize,
) -> ZipResult<ZipFile<'_, R>> {
    let lacks_checksum = archive.by_index_raw(index)?.crc32() == 0;
    archive.by_index_with_options(index, ZipReadOptions::new().ignore_crc32(lacks_checksum))
}

fn read_zip(bytes: &[u8], most: u64) -> Result<StateDict> {
    let mut archive = ZipArchive::new(Cursor::new(bytes)).ok().context(DAMAGED)?;
    let (mut records, mut left) = (Storages::new(), most);
    for index in 0..archive.len() {
        let (entry, mut content) =
            (zip_entry(&mut archive, index).ok().context(DAMAGED)?, Vec::new());
        let name = entry.name()?.split_once('/').map(|(_, name)| name.to_string());
        left -= entry.take(left).read_to_end(&mut content).ok().context(DAMAGED)? as u64;
        ensure!(left > 0, "it unpacks to over the limit of {most} bytes");
        records.extend(name.map(|name| (name, content.into())));
    }
    ensure!(
        !records.contains_key("constants.pkl"),
        "it is a TorchScript network, which is code, and goes in model.torchscript"
    );
    let is_big_endian = records.get("byteorder").is_some_and(|order| **order == *b"big");
    ensure!(!is_big_endian, "it is from a big-endian machine");
    let pickle = records.remove("data.pkl").context("it is an archive, but not torch.save's")?;
    let storage = |(name, bytes): (String, _)| Some((name.strip_prefix("data/")?.into(), bytes));
    let storages = records.into_iter().filter_map(storage).collect();
    find_weights(parse_first(&pickle, Name::of_torch)?.0.root(), &storages, most)
}

/// Three pickles of a header, the content, the storages' keys, and each storage after its length.
fn read_older(mut rest: &[u8], most: u64) -> Result<StateDict> {
    let mut next = || parse_first(rest, Name::of_torch).inspect(|(_, after)| rest = after);
    let [_, _, _, (content, _), (keys, _)] = [next()?, next()?, next()?, next()?, next()?];
    let external = |object: &Object| match *object {
        Object::External(id) => storage_of(content.root().at(id)),
        _ => None,
    };
    let kinds = HashMap::<_, _>::from_iter(content.objects.iter().filter_map(external));
    let mut storage = |key: Value| {
        let length = u64::from_le_bytes(rest.split_off(..8)?.try_into().ok()?) as usize;
        let size = length.checked_mul(kinds.get(key.text()?)?.elt_size_in_bytes())?;
        Some((key.text()?.to_string(), rest.split_off(..size)?.into()))
    };
    let storages = keys.root().items().and_then(|keys| keys.map(&mut storage).collect());
    find_weights(content.root(), &storages.context(DAMAGED)?, most)
}

/// The key and the type in `("storage", type, key, device, length)`.
fn storage_of(reference: Value<'_>) -> Option<(&str, Kind)> {
    let Object::Name(Name::Storage(kind)) = *reference.item(1)?.object() else { return None };
    // PyTorch 0.3 could add a sixth item, which makes it part of another storage.
    let is_part = reference.item(5).is_some_and(|view| view.items().is_some());
    (!is_part).then_some((reference.item(2)?.text()?, kind))
}

/// What a tensor is rebuilt from, if the value is one.
fn tensor_arguments(mut value: Value<'_>) -> Option<Value<'_>> {
    if let Object::Call { name: Name::RebuildParameter, arguments, .. } = *value.object() {
        value = value.at(arguments).item(0)?;
    }
    match *value.object() {
        Object::Call { name: Name::RebuildTensor, arguments, .. } => Some(value.at(arguments)),
        _ => None,
    }
}

fn tensors_in(dict: Value<'_>) -> impl Iterator<Item = (&str, Value<'_>)> {
    dict.entries().filter_map(|(name, value)| Some((name, tensor_arguments(value)?)))
}

fn find_weights(root: Value, storages: &Storages, most: u64) -> Result<StateDict> {
    let count = |dict: Value| tensors_in(dict).count();
    // A checkpoint has a handful of entries, and each one's are searched in turn.
    let inner = Vec::from_iter(root.entries().take(100).filter(|(_, dict)| count(*dict) > 0));
    let usual = USUAL_KEYS.iter().find_map(|usual| inner.iter().find(|(key, _)| key == usual));
    let (key, dict) = match (usual, &inner[..]) {
        (None, _) if inner.iter().all(|&(_, dict)| count(dict) < count(root)) => (None, root),
        (Some(&(key, dict)), _) | (None, &[(key, dict)]) => (Some(key.into()), dict),
        (None, several) => {
            let keys = Vec::from_iter(several.iter().map(|(key, _)| quote(key)));
            bail!("it holds several dicts of tensors: {}", some_of(&keys, 8))
        }
    };
    ensure!(count(dict) > 0, "it holds no dict of tensors");
    let (mut loaded, mut tensors, mut total) = (HashMap::new(), Vec::new(), 0u64);
    for (name, arguments) in tensors_in(dict) {
        let tensor = rebuild(arguments, storages, &mut loaded);
        let tensor = tensor.with_context(|| format!("{DAMAGED} at {}", quote(name)))?;
        let size = tensor.numel().saturating_mul(tensor.kind().elt_size_in_bytes());
        total = total.saturating_add(size.saturating_add(name.len()) as u64);
        ensure!(total <= most, "its tensors come to over the limit of {most} bytes");
        tensors.push((name.into(), tensor));
    }
    Ok(StateDict { tensors, key })
}

fn rebuild<'a>(
    arguments: Value<'a>,
    storages: &Storages,
    loaded: &mut HashMap<&'a str, Tensor>,
) -> Option<Tensor> {
    let Object::External(reference) = *arguments.item(0)?.object() else { return None };
    let (key, kind) = storage_of(arguments.at(reference))?;
    if !loaded.contains_key(key) {
        let bytes = storages.get(key)?;
        let length = (bytes.len() / kind.elt_size_in_bytes()) as i64;
        loaded.insert(key, Tensor::f_from_data_size(bytes, &[length], kind).ok()?);
    }
    let numbers = |index| -> Option<Vec<i64>> {
        let items = arguments.item(index)?.items().filter(|items| items.len() <= 64)?;
        items.map(|item| item.int().filter(|&number| number >= 0)).collect()
    };
    let storage = loaded.get(key).filter(|storage| storage.kind() == kind)?;
    // This checks that the view lies within the storage.
    storage.f_as_strided(numbers(2)?, numbers(3)?, arguments.item(1)?.int()?).ok()
}

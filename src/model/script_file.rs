//! Opens a TorchScript archive so that its buffers can be reached.
//!
//! `tch` lists a module's parameters, but not its buffers, which hold BatchNorm's statistics. The
//! archive's source declares both as lists of names, so we join the lists before loading it.

use std::io::{self, Cursor, Read, Write};

use anyhow::{Result, anyhow, ensure};
use tch::{CModule, Device, TchError};
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

const EXPORT: &str = "Export the network with torch.jit.script(net).save(FILE)";
const BETWEEN_THE_LISTS: &str = "]\n  __buffers__ = [";
/// Operations that differ between training and evaluation. A trace records just one of the two.
const MODAL_OPERATIONS: [&str; 3] = ["torch.batch_norm(", "dropout(", "dropout_("];
const MAX_SOURCE_BYTES: u64 = 64 << 20;
const MAX_UNPACKED_BYTES: u128 = 64 << 30;

/// The module, and all its source.
pub(super) fn load(bytes: &[u8], device: Device) -> Result<(CModule, String)> {
    let not_script = |what: &str| anyhow!("it is {what}, and not TorchScript. {EXPORT}");
    let mut archive = ZipArchive::new(Cursor::new(bytes))
        .map_err(|_| not_script("truncated or another kind of file"))?;
    ensure!(
        archive.decompressed_size().is_none_or(|size| size <= MAX_UNPACKED_BYTES),
        "it unpacks to over the limit of {MAX_UNPACKED_BYTES} bytes"
    );
    let (joined, source) =
        join_lists(&mut archive).map_err(|error| anyhow!("it is damaged ({error}). {EXPORT}"))?;
    ensure!(!source.is_empty(), not_script("from torch.save or torch.export"));
    ensure!(
        source.contains("self.training") || !MODAL_OPERATIONS.iter().any(|op| source.contains(op)),
        "its BatchNorm or dropout is fixed in one mode, as torch.jit.trace leaves them. {EXPORT}"
    );
    let version = env!("AUTOSTEP_LIBTORCH_VERSION");
    let module = CModule::load_data_on_device(&mut joined.as_slice(), device).map_err(|error| {
        anyhow!("libtorch {version} can't load it: {}. {EXPORT}", cause(&error))
    })?;
    Ok((module, source))
}

/// Whether any class in the `source` has a buffer that is called as the end of this dotted `name`.
pub(super) fn may_be_buffer(source: &str, name: &str) -> bool {
    let quoted = format!("\"{}\"", name.rsplit('.').next().unwrap_or(name));
    source.lines().any(|line| line.starts_with("  __buffers__") && line.contains(&quoted))
}

/// The new archive, and all its source.
fn join_lists(archive: &mut ZipArchive<Cursor<&[u8]>>) -> Result<(Vec<u8>, String)> {
    let (mut joined, mut all_source) = (ZipWriter::new(Cursor::new(Vec::new())), String::new());
    for index in 0..archive.len() {
        let mut entry = archive.by_index(index)?;
        let name = entry.name()?.into_owned();
        let stored = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
        joined.start_file(&name, stored.large_file(entry.size() >= u32::MAX.into()))?;
        if name.contains("/code/") && name.ends_with(".py") {
            let mut source = String::new();
            entry.take(MAX_SOURCE_BYTES).read_to_string(&mut source)?;
            joined.write_all(source.replace(BETWEEN_THE_LISTS, "").as_bytes())?;
            all_source += &source;
        } else {
            // Read and not copied raw, since libtorch would not notice a wrong checksum.
            io::copy(&mut entry, &mut joined)?;
        }
    }
    Ok((joined.finish()?.into_inner(), all_source))
}

/// The line of a TorchScript error that says what went wrong, without its tracebacks.
pub(super) fn cause(error: &TchError) -> String {
    let text = match error {
        TchError::Torch(text) => text.clone(),
        other => other.to_string(),
    };
    let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    let raised = lines.clone().filter_map(|line| line.split_once("Error: ")).next_back();
    let message = raised.map(|(_, message)| message).or(lines.next());
    message.unwrap_or_default().trim_end_matches('.').into()
}

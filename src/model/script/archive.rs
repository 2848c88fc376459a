//! Opens a TorchScript archive, and adds to its code what `tch` has no way to do.
//!
//! `tch` lists a module's parameters, but not its buffers, which hold BatchNorm's statistics. The
//! code declares both as lists of names, so we join the lists. And `tch` sets the mode only of the
//! whole network, so we add a method that sets it for single modules.

use std::io::{self, Cursor, Read, Write};

use anyhow::{Context, Result, anyhow, ensure};
use tch::{CModule, TchError};
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use super::source::{Source, Submodule};
use super::{autocast, recurrent};
use crate::data::state_dict::zip_entry;
use crate::device::precision::Precision;
use crate::model::ModuleOptions;

pub(super) const EXPORT: &str = "Export the network with torch.jit.script(net).save(FILE)";
/// It takes a flag for each module that has statistics, and puts those with one in evaluation mode.
pub(super) const HOLD_METHOD: &str = "autostep_hold_statistics";
const BETWEEN_THE_LISTS: &str = "]\n  __buffers__ = [";
const MAX_SOURCE_BYTES: u64 = 64 << 20;
const MAX_UNPACKED_BYTES: u128 = 64 << 30;

type Archive<'a> = ZipArchive<Cursor<&'a [u8]>>;

/// The module has the [`HOLD_METHOD`] if anything is frozen.
pub(super) fn load(bytes: &[u8], options: ModuleOptions) -> Result<(CModule, Source)> {
    let not_script = |what: &str| anyhow!("it is {what}, and not TorchScript. {EXPORT}");
    let damaged = |error| anyhow!("it is damaged ({error}). {EXPORT}");
    let mut archive = ZipArchive::new(Cursor::new(bytes))
        .map_err(|_| not_script("truncated or another kind of file"))?;
    ensure!(
        archive.decompressed_size().is_none_or(|size| size <= MAX_UNPACKED_BYTES),
        "it unpacks to over the limit of {MAX_UNPACKED_BYTES} bytes"
    );
    let source = read_source(&mut archive).map_err(damaged)?;
    ensure!(!source.files.is_empty(), not_script("from torch.save or torch.export"));
    let rewritten = rewrite(&mut archive, &source, options).map_err(damaged)?;
    let version = env!("AUTOSTEP_LIBTORCH_VERSION");
    let module = CModule::load_data_on_device(&mut rewritten.as_slice(), options.device).map_err(
        |error| anyhow!("libtorch {version} can't load it: {}. {EXPORT}", cause(&error)),
    )?;
    Ok((module, source))
}

/// `a.b` for the entry `net/code/a/b.py`.
fn dotted_name(entry: &str) -> Option<String> {
    Some(entry.split_once("/code/")?.1.strip_suffix(".py")?.replace('/', "."))
}

fn read_source(archive: &mut Archive) -> Result<Source> {
    let mut source = Source::default();
    for index in 0..archive.len() {
        let entry = zip_entry(archive, index)?;
        let name = entry.name()?.into_owned();
        if let Some(file) = dotted_name(&name) {
            entry.take(MAX_SOURCE_BYTES).read_to_string(source.files.entry(file).or_default())?;
        } else if name.split_once('/').is_some_and(|(_, inner)| inner == "data.pkl") {
            // After its protocol, the pickle opens with a line each for a file and a class in it.
            let mut start = Vec::new();
            entry.take(4096).read_to_end(&mut start)?;
            let lines = String::from_utf8_lossy(start.get(3..).unwrap_or_default());
            source.root = Vec::from_iter(lines.lines().take(2)).join(".");
        }
    }
    Ok(source)
}

fn rewrite(archive: &mut Archive, source: &Source, options: ModuleOptions) -> Result<Vec<u8>> {
    let mut rewritten = ZipWriter::new(Cursor::new(Vec::new()));
    let stored = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
    let mut code_folder = String::new();
    for index in 0..archive.len() {
        let mut entry = zip_entry(archive, index)?;
        let name = entry.name()?.into_owned();
        rewritten.start_file(&name, stored.large_file(entry.size() >= u32::MAX.into()))?;
        let Some(file) = dotted_name(&name) else {
            // Read and not copied raw, since libtorch would not notice a wrong checksum.
            io::copy(&mut entry, &mut rewritten)?;
            continue;
        };
        let mut code = source.files[&file].clone();
        if !options.freeze.is_empty()
            && source.root.rsplit_once('.').is_some_and(|(own, _)| own == file)
        {
            let class = source.class(&source.root).context("its own class is missing")?;
            code = code.replacen(class, &format!("{class}{}", hold_method(source)), 1);
        }
        if options.precision == Precision::Bf16 {
            code = autocast::with_known_convolutions(code);
        }
        let code = recurrent::with_checks(code.replace(BETWEEN_THE_LISTS, ""));
        rewritten.write_all(code.as_bytes())?;
        code_folder = name[..name.len() - file.len() - ".py".len()].into();
    }
    rewritten
        .start_file(format!("{code_folder}{}.py", recurrent::FILE.replace('.', "/")), stored)?;
    rewritten.write_all(recurrent::definitions().as_bytes())?;
    Ok(rewritten.finish()?.into_inner())
}

fn hold_method(source: &Source) -> String {
    let hold = |(index, module): (usize, Submodule)| {
        let reach = |parent, name| format!("getattr({parent}, \"{name}\")");
        let module = module.path.iter().fold("self".to_string(), reach);
        format!(
            "    if flags[{index}]:\n      _{index} = {module}\n      _{index}.training = False\n"
        )
    };
    let modules = source.modules().into_iter().filter(Submodule::has_statistics);
    let (root, body) = (&source.root, String::from_iter(modules.enumerate().map(hold)));
    format!(
        "  def {HOLD_METHOD}(self: {root}, flags: List[bool]) -> NoneType:\n{body}    return None\n"
    )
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

//! A network exported from PyTorch as TorchScript.

mod archive;
mod autocast;
mod form;
mod module;
mod probe;
mod recurrent;
mod search;
mod source;
mod traces;

use anyhow::{Context, Result};

use self::module::ScriptModule;
use super::{ModuleOptions, Script};
use crate::data::{Data, Preprocessing};

/// Loads the network and tries it on the `data`, which is left as the network takes it.
pub(super) fn load(
    stated: &Script,
    data: &mut Data,
    preprocessing: &mut Preprocessing,
    options: ModuleOptions,
) -> Result<ScriptModule> {
    let bytes = options.script.context("the file was not read")?;
    let (module, source) = archive::load(bytes, options)?;
    let mut script = ScriptModule::new(module, &source, preprocessing, options)?;
    traces::check(&source, |module| script.is_fixed(module), options.stored.is_some())?;
    probe::Probe { script: &mut script, source: &source, stated, options }
        .run(data, preprocessing)?;
    Ok(script)
}

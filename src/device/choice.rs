//! Choosing where the tensors live, and saying why when a device is not to be had.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Result, anyhow, bail, ensure};
use libloading::Library;
use serde::{Deserialize, Serialize};
use tch::{Cuda, Device, Kind, Tensor};

use super::cuda_driver::LIBRARY as CUDA_DRIVER;

const LIBTORCH_LIB: &str = env!("AUTOSTEP_LIBTORCH_LIB");
const CUDA_BACK_END: &str = if cfg!(windows) { "torch_cuda.dll" } else { "libtorch_cuda.so" };

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) enum DeviceChoice {
    #[default]
    Auto,
    Fixed(Device),
}

impl FromStr for DeviceChoice {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.trim().to_lowercase();
        let index = name.strip_prefix("cuda:").and_then(|index| index.parse::<u8>().ok());
        match (name.as_str(), index) {
            ("auto", _) => Ok(Self::Auto),
            ("cpu", _) => Ok(Self::Fixed(Device::Cpu)),
            ("mps", _) => Ok(Self::Fixed(Device::Mps)),
            ("cuda", _) => Ok(Self::Fixed(Device::Cuda(0))),
            (_, Some(index)) => Ok(Self::Fixed(Device::Cuda(index.into()))),
            _ => {
                let valid = ["auto", "cpu", "cuda", "cuda:N", "mps"];
                Err(crate::yaml::names::unknown("device", text, &valid))
            }
        }
    }
}

impl TryFrom<String> for DeviceChoice {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<DeviceChoice> for String {
    fn from(choice: DeviceChoice) -> String {
        choice.to_string()
    }
}

impl fmt::Display for DeviceChoice {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Auto => f.write_str("auto"),
            Self::Fixed(Device::Cuda(index)) => write!(f, "cuda:{index}"),
            Self::Fixed(Device::Mps) => f.write_str("mps"),
            Self::Fixed(_) => f.write_str("cpu"),
        }
    }
}

/// The first GPU if there is one that works, and otherwise the CPU.
///
/// Use it in place of [`Device::cuda_if_available`], and before any other use of libtorch. That one
/// finds no GPU in a plain build, since the linker drops libtorch's CUDA back end. This loads it.
///
/// ```
/// let store = autostep::tch::nn::VarStore::new(autostep::cuda_if_available());
/// ```
pub fn cuda_if_available() -> Device {
    DeviceChoice::Auto.resolve().map_or(Device::Cpu, |(device, _)| device)
}

impl DeviceChoice {
    /// The device, and for `auto` why it is not a GPU.
    ///
    /// Call this before any other use of libtorch, which looks for its CUDA back end only once.
    pub fn resolve(self) -> Result<(Device, Option<String>)> {
        match self {
            // Loading CUDA's libraries is slow, and without a driver it can't lead anywhere.
            Self::Auto if !has_driver() => Ok((Device::Cpu, Some("no NVIDIA driver".into()))),
            Self::Auto => Ok(match check_cuda(0) {
                Ok(()) => (Device::Cuda(0), None),
                Err(reason) => (Device::Cpu, Some(reason.to_string())),
            }),
            Self::Fixed(device) => {
                if let Some(reason) = self.why_not() {
                    bail!("{self} is not available: {reason}. To go on anyway, use --device cpu");
                }
                Ok((device, None))
            }
        }
    }

    /// Why it is not available, if it isn't.
    pub fn why_not(self) -> Option<anyhow::Error> {
        match self {
            Self::Fixed(Device::Cuda(index)) => check_cuda(index).err(),
            Self::Fixed(Device::Mps) => check_mps().err(),
            _ => None,
        }
    }
}

/// Loads a shared library for the rest of the process's life.
fn load(name: &Path) -> Result<()> {
    // SAFETY: loading runs the library's initialisers. We load only NVIDIA's driver and a part of
    // the libtorch we were built against, which are made for that, and never unload them.
    let library = unsafe { Library::new(name.as_os_str()) }?;
    std::mem::forget(library);
    Ok(())
}

fn has_driver() -> bool {
    load(Path::new(CUDA_DRIVER)).is_ok()
}

fn check_cuda(index: usize) -> Result<()> {
    let back_end = Path::new(LIBTORCH_LIB).join(CUDA_BACK_END);
    ensure!(
        cfg!(windows) || back_end.exists(),
        "the libtorch in {LIBTORCH_LIB} is a CPU-only build. Point LIBTORCH at a CUDA build, and \
         build again"
    );
    load(&back_end).map_err(|error| anyhow!("{} did not load: {error:#}", back_end.display()))?;
    ensure!(tch::utils::has_cudart(), "libtorch was in use before its CUDA back end was loaded");
    let version = tch::utils::version_cudart();
    let loaded =
        format!("libtorch's CUDA {}.{} back end is loaded", version / 1000, version % 1000 / 10);
    ensure!(has_driver(), "{loaded}, but no NVIDIA driver ({CUDA_DRIVER}) is installed");
    match Cuda::device_count() {
        0 => bail!(
            "{loaded}, but it finds no GPU. Check nvidia-smi, CUDA_VISIBLE_DEVICES, and that the \
             driver supports that CUDA version"
        ),
        count if index as i64 >= count => bail!("the last GPU here is cuda:{}", count - 1),
        _ => Ok(()),
    }
}

fn check_mps() -> Result<()> {
    ensure!(cfg!(target_os = "macos"), "Metal needs macOS");
    match Tensor::f_zeros([1], (Kind::Float, Device::Mps)) {
        Ok(_) => Ok(()),
        Err(_) => bail!("this libtorch or this Mac has no Metal support"),
    }
}

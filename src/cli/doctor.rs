//! `train doctor`: what this program finds on this machine.

use std::path::Path;

use tch::{Cuda, Device, Tensor};

use crate::data::{self, Fetch};
use crate::device::precision::Bf16Support;
use crate::device::{DeviceChoice, threads};
use crate::io::failure::catch_panics;

/// The findings, and whether libtorch works.
pub(super) fn examine() -> (String, bool) {
    // First, since libtorch looks for its CUDA back end only once.
    let why_no_gpu = DeviceChoice::Fixed(Device::Cuda(0)).why_not();
    let cuda = match &why_no_gpu {
        Some(reason) => format!("not available: {reason}"),
        None => format!("available, with {} GPUs. {}", Cuda::device_count(), tf32()),
    };
    let product = catch_panics(|| Ok(Tensor::from_slice(&[3.0]).square().double_value(&[0])));
    let works = product.as_ref().is_ok_and(|&value| value == 9.0);
    let verdict = match product {
        Ok(_) if works => "it loads and computes".into(),
        Ok(value) => format!("it gives {value} for 3². Install it again"),
        Err(error) => format!("{error:#}"),
    };
    let (version, folder) = (env!("AUTOSTEP_LIBTORCH_VERSION"), env!("AUTOSTEP_LIBTORCH_LIB"));
    let moved =
        if Path::new(folder).is_dir() { "" } else { ", which is gone, so another was loaded" };
    let cores = threads::cores();
    let kernels = if crate::kernels::suit_this_machine() {
        "autostep's own in float32"
    } else {
        "libtorch's"
    };
    let sets =
        data::sets_at_hand().into_iter().fold("digits".to_string(), |all, set| all + ", " + set);
    let downloads = match Fetch::from_environment() {
        Fetch::Download => "allowed",
        Fetch::Offline | Fetch::Never => "forbidden by AUTOSTEP_OFFLINE",
    };
    let mpi = if cfg!(feature = "mpi") { "built in" } else { "not built in (--features mpi)" };
    let cache = data::cache().map_or_else(|error| error.to_string(), |path| describe_cache(&path));
    let bf16 = |device| Bf16Support::of(device).verdict();
    let findings = [
        ("autostep", env!("CARGO_PKG_VERSION").into()),
        ("libtorch", format!("{version} in {folder}{moved}; {verdict}")),
        ("CUDA", cuda),
        ("threads", format!("{} by default, of {cores} cores", threads::default_count())),
        ("MPI", mpi.into()),
        ("CPU kernels", kernels.into()),
        ("bf16 on CPU", bf16(Device::Cpu)),
        ("bf16 on GPU", why_no_gpu.map_or_else(|| bf16(Device::Cuda(0)), |_| "no GPU".into())),
        ("data cache", cache),
        ("data at hand", sets),
        ("downloads", downloads.into()),
        ("TensorBoard", tensorboard()),
    ];
    let line = |(name, finding): (&str, String)| format!("{:<14}{finding}\n", format!("{name}:"));
    (findings.map(line).concat(), works)
}

fn tf32() -> &'static str {
    match std::env::var("NVIDIA_TF32_OVERRIDE").as_deref() {
        Ok("0") => "NVIDIA_TF32_OVERRIDE keeps convolutions in full float32",
        _ => "Convolutions use TF32 from Ampere on, unless NVIDIA_TF32_OVERRIDE=0",
    }
}

fn describe_cache(path: &Path) -> String {
    let state = match path.metadata() {
        Ok(about) if !about.is_dir() => " (not a folder. Set AUTOSTEP_DATA to one)",
        Ok(about) if about.permissions().readonly() => " (read-only)",
        Ok(_) => "",
        Err(_) => " (made at the first download)",
    };
    format!("{}{state}", path.display())
}

fn tensorboard() -> String {
    let command = super::outcome::tensorboard();
    let folders = std::env::var_os("PATH").unwrap_or_default();
    let is_found = command != "tensorboard"
        || std::env::split_paths(&folders).any(|at| at.join(&command).exists());
    if is_found { command } else { "not on the PATH. For curves, pip install tensorboard".into() }
}

//! Mixed precision: what a spec asks for, and what a device makes of it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tch::Device;

use super::cuda_driver::Gpu;
use super::features;

/// The first of NVIDIA's generations with bfloat16, Ampere.
const AMPERE: i32 = 8;

/// That of a network's products and activations in training.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Precision {
    #[default]
    #[serde(alias = "float32")]
    F32,
    #[serde(alias = "bfloat16", alias = "bf16-mixed")]
    Bf16,
}

/// bfloat16's machine epsilon.
pub(crate) const BF16_EPSILON: f64 = 1.0 / 128.0;

/// What a device has for bfloat16 products.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Bf16Support {
    /// Matrix units, of this name.
    Fast(&'static str),
    /// Instructions, of this name, that do at most twice float32's work.
    Modest(&'static str),
    None,
    Unknown,
}

impl Bf16Support {
    pub fn of(device: Device) -> Self {
        match (device, Gpu::of(device)) {
            (Device::Cpu, _) if features::has_amx() => Self::Fast("AMX"),
            (Device::Cpu, _) => features::bf16_instructions().map_or(Self::None, Self::Modest),
            (_, Some(gpu)) if gpu.generation >= AMPERE => Self::Fast("tensor cores"),
            (_, Some(_)) => Self::None,
            (_, None) => Self::Unknown,
        }
    }

    /// Whether `precision: bf16` pays.
    pub fn verdict(self) -> String {
        match self {
            Self::Fast(units) => format!("pays on all but small networks, with {units}"),
            Self::Modest(name) => format!("may pay on a large network, with {name}. Time both"),
            Self::None => "doesn't pay: it has no bfloat16 products, so f32 is faster".into(),
            Self::Unknown => "pays from Ampere on, and the driver doesn't say which this is".into(),
        }
    }
}

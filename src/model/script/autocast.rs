//! `torch.autocast` to bfloat16. That of `tch` is for float16, and does nothing on the CPU.

use anyhow::{Context, Result};
use tch::Device;

use super::source::calls;

/// libtorch's numbers for them.
const CPU: i8 = 0;
const CUDA: i8 = 1;
const BFLOAT16: i8 = 15;

/// The switches in `at::autocast`, which hold for the calling thread.
#[derive(Clone, Copy)]
pub(super) struct Autocast {
    device_type: i8,
    set_enabled: extern "C" fn(i8, bool),
    set_dtype: extern "C" fn(i8, i8),
    set_cache_enabled: extern "C" fn(bool),
}

impl Autocast {
    pub fn on(device: Device) -> Result<Self> {
        Self::find(if device.is_cuda() { CUDA } else { CPU }).context(
            "`precision: bf16` needs libtorch's autocast, which is not to be had here. Remove it",
        )
    }

    #[cfg(unix)]
    fn find(device_type: i8) -> Option<Self> {
        let process = libloading::os::unix::Library::this();
        // SAFETY: each name spells out its arguments, which are a byte each, and none returns
        // anything. libtorch stays loaded.
        unsafe {
            Some(Self {
                device_type,
                set_enabled: *process
                    .get(b"_ZN2at8autocast20set_autocast_enabledEN3c1010DeviceTypeEb")
                    .ok()?,
                set_dtype: *process
                    .get(b"_ZN2at8autocast18set_autocast_dtypeEN3c1010DeviceTypeENS1_10ScalarTypeE")
                    .ok()?,
                set_cache_enabled: *process
                    .get(b"_ZN2at8autocast26set_autocast_cache_enabledEb")
                    .ok()?,
            })
        }
    }

    #[cfg(not(unix))]
    fn find(_: i8) -> Option<Self> {
        None
    }

    pub fn around<T>(self, forward: impl FnOnce() -> T) -> T {
        struct Enabled(Autocast);
        impl Drop for Enabled {
            fn drop(&mut self) {
                (self.0.set_enabled)(self.0.device_type, false);
            }
        }
        // It would hand one point's rounded weights to the next.
        (self.set_cache_enabled)(false);
        (self.set_dtype)(self.device_type, BFLOAT16);
        (self.set_enabled)(self.device_type, true);
        let _enabled = Enabled(self);
        forward()
    }
}

/// A trace calls convolutions in a form that the CPU's autocast passes over. It knows the older one,
/// which lacks the last of the 13 arguments.
pub(super) fn with_known_convolutions(mut code: String) -> String {
    let traced = calls(&code, "_convolution").into_iter().filter(|(_, all)| all.len() == 13);
    let last_argument = |(_, arguments): (usize, Vec<&str>)| {
        let end = |text: &str| text.as_bytes().as_ptr_range().end.addr() - code.as_ptr().addr();
        end(arguments[11])..end(arguments[12])
    };
    for span in Vec::from_iter(traced.map(last_argument).rev()) {
        code.replace_range(span, "");
    }
    code
}

//! What NVIDIA's driver says of a GPU, which `tch` has no way to ask.

use std::ffi::{c_int, c_uint};

use libloading::Library;
use tch::Device;

pub(crate) const LIBRARY: &str = if cfg!(windows) { "nvcuda.dll" } else { "libcuda.so.1" };
const COMPUTE_CAPABILITY_MAJOR: c_int = 75;

#[derive(Clone, Copy)]
pub(crate) struct Gpu {
    pub bytes: usize,
    /// The first number of its compute capability.
    pub generation: i32,
}

impl Gpu {
    /// If it is a GPU, and the driver tells. Asking takes none of its memory.
    pub fn of(device: Device) -> Option<Self> {
        let Device::Cuda(index) = device else { return None };
        type Init = unsafe extern "system" fn(c_uint) -> c_int;
        type Get = unsafe extern "system" fn(*mut c_int, c_int) -> c_int;
        type TotalMem = unsafe extern "system" fn(*mut usize, c_int) -> c_int;
        type GetAttribute = unsafe extern "system" fn(*mut c_int, c_int, c_int) -> c_int;
        let succeeds = |status: c_int| (status == 0).then_some(());
        let (mut device, mut bytes, mut generation) = (0, 0, 0);
        // SAFETY: the driver is made to be loaded, these are the signatures in its cuda.h, and each
        // pointer is to a live number of the type that it takes.
        unsafe {
            // It stays loaded, since it starts threads.
            let driver = std::mem::ManuallyDrop::new(Library::new(LIBRARY).ok()?);
            succeeds(driver.get::<Init>(b"cuInit").ok()?(0))?;
            succeeds(driver.get::<Get>(b"cuDeviceGet").ok()?(&mut device, index as c_int))?;
            succeeds(driver.get::<TotalMem>(b"cuDeviceTotalMem_v2").ok()?(&mut bytes, device))?;
            let attribute = driver.get::<GetAttribute>(b"cuDeviceGetAttribute").ok()?;
            succeeds(attribute(&mut generation, COMPUTE_CAPABILITY_MAJOR, device))?;
        }
        Some(Self { bytes, generation })
    }
}

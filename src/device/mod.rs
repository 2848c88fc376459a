//! The machine: which device computes, in what precision, and on how many threads.

mod choice;
mod contention;
pub(crate) mod cuda_driver;
pub(crate) mod features;
pub(crate) mod memory;
pub(crate) mod mkl;
mod openmp;
pub(crate) mod precision;
pub(crate) mod simd;
pub(crate) mod slices;
pub(crate) mod threads;

pub(crate) use self::choice::DeviceChoice;
pub use self::choice::cuda_if_available;

//! Our own CPU code. Networks reach it through [`backend`] alone, and vectors through [`vector`]
//! and [`lanes`]. This file has what its loops stand on: tensors as slices, and SIMD.

mod contention;
pub(crate) mod features;
mod kernels;
pub(crate) mod lanes;
pub(crate) mod mkl;
mod openmp;
pub(crate) mod threads;
pub(crate) mod vector;

use tch::kind::Element;
use tch::{Device, Kind, Tensor};

pub(crate) use self::kernels::backend;

/// Compiles the expression for each SIMD level, and runs the best that the processor has. The
/// functions it calls must be `#[inline(always)]`, or they are left at the lowest level.
macro_rules! vectorised {
    ($simd:pat => $body:expr) => {
        fearless_simd::dispatch!(fearless_simd::Level::new(), $simd => $body)
    };
}
pub(crate) use vectorised;

/// Whether this is the kind of machine that the network kernels were tuned and measured on.
pub(crate) fn suits_kernels() -> bool {
    features::has_avx2() && openmp::runtime().is_some()
}

/// Whether [`values`] can read it, and no autograd graph would miss what is done with them.
pub(crate) fn is_plain<T: Element>(tensor: &Tensor) -> bool {
    tensor.kind() == T::KIND
        && tensor.device() == Device::Cpu
        && !tensor.is_sparse()
        && !tensor.requires_grad()
        && tensor.is_contiguous()
}

fn span<T: Element>(tensor: &Tensor) -> *mut [T] {
    assert!(is_plain::<T>(tensor), "a kernel was given a tensor that it can't read");
    let count = tensor.numel();
    let start = if count == 0 { std::ptr::dangling_mut() } else { tensor.data_ptr().cast() };
    std::ptr::slice_from_raw_parts_mut(start, count)
}

/// The entries of a contiguous tensor on the CPU. Don't write to it through a clone meanwhile.
pub(crate) fn values<T: Element>(tensor: &Tensor) -> &[T] {
    // SAFETY: `span` checked the type, the device and the layout, and the borrow keeps the storage.
    unsafe { &*span(tensor) }
}

/// As [`values`], for a tensor whose entries nothing else reads or writes meanwhile.
pub(crate) fn values_mut<T: Element>(tensor: &mut Tensor) -> &mut [T] {
    // SAFETY: as in `values`. Callers pass a tensor they just made, or their own part of one.
    unsafe { &mut *span(tensor) }
}

/// A float32 tensor, for a kernel to write every entry of.
pub(crate) fn empty(shape: &[usize]) -> Tensor {
    let shape = Vec::from_iter(shape.iter().map(|&side| side as i64));
    Tensor::empty(shape, (Kind::Float, Device::Cpu))
}

/// The sides of a tensor of `N` dimensions.
pub(crate) fn dims<const N: usize>(tensor: &Tensor) -> [usize; N] {
    let shape = tensor.size();
    assert_eq!(shape.len(), N, "a kernel was given a tensor of the wrong rank");
    std::array::from_fn(|axis| shape[axis] as usize)
}

/// Asks for a value's line to be brought into the second-level cache.
#[inline(always)]
pub(crate) fn prefetch(value: &f32) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has this instruction, and it changes nothing that a program can see.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(std::ptr::from_ref(value).cast());
    }
    _ = value;
}

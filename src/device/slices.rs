//! Tensors on the CPU as slices, for our own loops.

use tch::kind::Element;
use tch::{Device, Kind, Tensor};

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

/// The entries of `tensor`, in row-major order.
pub(crate) fn to_host(tensor: &Tensor) -> Vec<f64> {
    if is_plain::<f64>(tensor) {
        return self::values(tensor).to_vec();
    }
    let count = tensor.numel();
    let mut values = vec![0.0; count];
    tensor.to_device(Device::Cpu).to_kind(Kind::Double).copy_data(&mut values, count);
    values
}

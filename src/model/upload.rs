//! Takes a batch to its device.

use tch::{Device, Kind, Tensor};

/// The host's tensors on `device`, by one transfer.
pub(super) fn upload<const N: usize>(parts: [Tensor; N], device: Device) -> [Tensor; N] {
    /// Each part starts at a multiple of this, as a tensor of its own would.
    const ALIGNMENT: usize = 256;
    if device == Device::Cpu {
        return parts;
    }
    let mut bytes = Vec::new();
    let spans = parts.each_ref().map(|part| {
        let start = bytes.len().next_multiple_of(ALIGNMENT);
        bytes.resize(start + part.numel() * part.kind().elt_size_in_bytes(), 0);
        part.copy_data_u8(&mut bytes[start..], part.numel());
        [start, bytes.len() - start].map(|number| number as i64)
    });
    // CUDA has taken its copy by the time this returns, and needn't first finish its other work.
    let all = Tensor::from_slice(&bytes).to_device_(device, Kind::Uint8, device.is_cuda(), false);
    std::array::from_fn(|at| {
        let ([start, length], part) = (spans[at], &parts[at]);
        all.narrow(0, start, length).view_dtype(part.kind()).view(&part.size()[..])
    })
}

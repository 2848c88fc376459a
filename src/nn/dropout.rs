//! Dropout whose mask is a hash of the sample's noise and the unit's position. libtorch's own
//! draws from a global generator, which can't be rewound for a second evaluation, or saved.

use tch::{Kind, Tensor};

use crate::batch::Batch;

const LOW_32_BITS: i64 = 0xffff_ffff;
/// Odd and under 2³¹, so that a product with a 32-bit value fits an i64.
const MULTIPLIERS: [i64; 2] = [0x21f0_aaad, 0x735a_2d97];

/// `layer` counts the network's dropout layers from 1.
pub(crate) fn apply(x: &Tensor, p: f64, batch: &Batch, layer: u64) -> Tensor {
    let keys = Vec::from_iter(batch.noise().map(|noise| (noise.fork(layer).bits() >> 32) as i64));
    let keys = Tensor::from_slice(&keys).to_device(x.device()).unsqueeze(1);
    let units = Tensor::arange((x.numel() / batch.size()) as i64, (Kind::Int64, x.device()));
    let fold = |hash: Tensor| hash.bitwise_xor_tensor(&hash.bitwise_right_shift_tensor_scalar(15));
    let mut hash = (keys + units).bitwise_and(LOW_32_BITS);
    for multiplier in MULTIPLIERS {
        hash = (fold(hash) * multiplier).bitwise_and(LOW_32_BITS);
    }
    let is_kept = fold(hash).ge((p * (LOW_32_BITS + 1) as f64) as i64);
    x * (is_kept.to_kind(x.kind()) / (1.0 - p)).view_as(x)
}

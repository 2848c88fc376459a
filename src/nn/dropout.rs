//! Dropout whose mask is a hash of the sample's noise and the unit's position. libtorch's own
//! draws from a global generator, which can't be rewound for a second evaluation, or saved.

use tch::{Kind, Tensor};

use crate::objective::Batch;

const LOW_32_BITS: i64 = 0xffff_ffff;
/// Odd and under 2³¹, so that a product with a 32-bit value fits an i64.
pub(crate) const MULTIPLIERS: [u32; 2] = [0x21f0_aaad, 0x735a_2d97];
/// Before, between and after them, the hash is xored with itself, shifted this far.
pub(crate) const SHIFT: u32 = 15;

#[derive(Clone, Copy)]
pub(crate) struct Dropout {
    pub p: f64,
    /// For one sample.
    pub units: usize,
}

impl Dropout {
    /// The least hash of a unit that is kept.
    pub fn threshold(self) -> i64 {
        (self.p * (LOW_32_BITS + 1) as f64) as i64
    }
}

/// For each of so many `layers`, a row with each sample's key. They are on the host.
pub(crate) fn keys(batch: &Batch, layers: usize) -> Tensor {
    let of_layer = |layer| batch.noise().map(move |noise| (noise.fork(layer).bits() >> 32) as i64);
    let keys = Vec::from_iter((1..=layers as u64).flat_map(of_layer));
    Tensor::from_slice(&keys).view([layers as i64, batch.size() as i64])
}

/// What each layer multiplies by, with a row for each sample. Layers of one `p` are hashed
/// together, since a device takes about as long to start an operator as to run it.
pub(crate) fn masks(layers: &[Dropout], keys: &Tensor, kind: Kind) -> Vec<Tensor> {
    let mut masks = Vec::new();
    let Some(widest) = layers.iter().map(|layer| layer.units).max() else { return masks };
    let units = Tensor::arange(widest as i64, (Kind::Int64, keys.device()));
    let mut keys = keys.unsqueeze(-1).unbind(0).into_iter();
    for group in layers.chunk_by(|a, b| a.p == b.p) {
        let start =
            |(layer, keys): (&Dropout, Tensor)| keys + units.narrow(0, 0, layer.units as i64);
        let starts = Tensor::cat(&Vec::from_iter(group.iter().zip(&mut keys).map(start)), 1);
        let is_kept = hash(starts).ge(group[0].threshold());
        let widths = Vec::from_iter(group.iter().map(|layer| layer.units as i64));
        masks.extend((is_kept.to_kind(kind) / (1.0 - group[0].p)).split_with_sizes(widths, 1));
    }
    masks
}

fn hash(mut values: Tensor) -> Tensor {
    let fold = |mut hash: Tensor| {
        hash.bitwise_xor_tensor_(&hash.bitwise_right_shift_tensor_scalar(i64::from(SHIFT)))
    };
    let mut hash = values.bitwise_and_(LOW_32_BITS);
    for multiplier in MULTIPLIERS {
        hash = fold(hash).g_mul_scalar_(i64::from(multiplier)).bitwise_and_(LOW_32_BITS);
    }
    fold(hash)
}

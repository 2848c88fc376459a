//! The dtypes that activations are stored in. Kernels compute in float32 with either.

use tch::Kind;
use tch::kind::Element;

pub(super) trait Activation: Element + Copy + Send + Sync + 'static {
    fn widened(self) -> f32;
    fn rounded(value: f32) -> Self;
}

impl Activation for f32 {
    #[inline(always)]
    fn widened(self) -> f32 {
        self
    }

    #[inline(always)]
    fn rounded(value: f32) -> Self {
        value
    }
}

/// The upper half of a float32. `tch` takes `half`'s own for a float16.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Bf16(u16);

// SAFETY: it has the size and the bits of libtorch's BFloat16, and any bits are a value.
unsafe impl Element for Bf16 {
    const KIND: Kind = Kind::BFloat16;
    const ZERO: Self = Self(0);
}

impl Activation for Bf16 {
    #[inline(always)]
    fn widened(self) -> f32 {
        f32::from_bits(u32::from(self.0) << 16)
    }

    /// To the nearest, and from a tie to the even one.
    #[inline(always)]
    fn rounded(value: f32) -> Self {
        let bits = if value.is_nan() { f32::NAN } else { value }.to_bits();
        Self(((bits + 0x7fff + ((bits >> 16) & 1)) >> 16) as u16)
    }
}

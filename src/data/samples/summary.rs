//! All that loading asks of an image's pixels, so that a cached set needn't be read to start a run.

use tch::Kind;
use xxhash_rust::xxh3::xxh3_64;

pub(super) const STRETCHES: usize = 16;
const CHANNELS: usize = 3;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Summary {
    pub hash: u64,
    /// The sums of equal parts of its values.
    pub stretches: [f64; STRETCHES],
    pub squares: f64,
    /// For its first channels, the sum of the values and that of their squares.
    pub channels: [[f64; 2]; CHANNELS],
}

/// Of pixels that are `Uint8` or `Float`.
pub(crate) fn values(pixels: &[u8], kind: Kind) -> impl Iterator<Item = f64> {
    let (whole, floats) = match kind {
        Kind::Uint8 => (pixels, &[][..]),
        _ => (&[][..], pixels.as_chunks().0),
    };
    let floats = floats.iter().map(|&bytes| f32::from_ne_bytes(bytes).into());
    whole.iter().map(|&byte| f64::from(byte)).chain(floats)
}

/// That of the values, and that of their squares.
pub(crate) fn sums(pixels: &[u8], kind: Kind) -> [f64; 2] {
    if kind != Kind::Uint8 {
        return values(pixels, kind)
            .fold([0.0; 2], |[sum, squares], value| [sum + value, squares + value * value]);
    }
    // In blocks whose squares fit 32 bits, which vectorises.
    let sum = |power| {
        let of = |block: &[u8]| block.iter().map(|&byte| u32::from(byte).pow(power)).sum::<u32>();
        pixels.chunks(1 << 16).map(|block| f64::from(of(block))).sum()
    };
    [sum(1), sum(2)]
}

impl Summary {
    /// As it is stored.
    pub const BYTES: usize = 8 * (2 + STRETCHES + 2 * CHANNELS);

    pub fn of(pixels: &[u8], kind: Kind, channels: usize) -> Self {
        let size = kind.elt_size_in_bytes();
        let parts = |count: usize| {
            let mut parts = pixels.chunks((pixels.len() / size).div_ceil(count).max(1) * size);
            move |()| sums(parts.next().unwrap_or_default(), kind)
        };
        let stretches = [(); STRETCHES].map(parts(STRETCHES));
        Self {
            hash: xxh3_64(pixels),
            stretches: stretches.map(|[sum, _]| sum),
            squares: stretches.iter().map(|[_, squares]| squares).sum(),
            channels: [(); CHANNELS].map(parts(channels)),
        }
    }

    pub fn encode(&self) -> impl Iterator<Item = u8> {
        let numbers =
            self.stretches.iter().chain([&self.squares]).chain(self.channels.as_flattened());
        self.hash.to_le_bytes().into_iter().chain(numbers.flat_map(|number| number.to_le_bytes()))
    }

    pub fn decode(bytes: &[u8]) -> Self {
        let mut words = bytes.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word));
        let hash = words.next().unwrap_or_default();
        let mut next = |()| f64::from_bits(words.next().unwrap_or_default());
        Self {
            hash,
            stretches: [(); STRETCHES].map(&mut next),
            squares: next(()),
            channels: [[(); 2]; CHANNELS].map(|pair| pair.map(&mut next)),
        }
    }
}

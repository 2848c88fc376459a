//! A stretch of text, as windows of bytes that follow each other.

use xxhash_rust::xxh3::Xxh3;

use crate::data::Samples;

/// The values that a byte can have, which are a text's tokens and its classes.
pub(crate) const BYTE_VALUES: usize = 256;

#[derive(Clone)]
pub(crate) struct Text {
    pub bytes: Vec<u8>,
    /// The bytes that a sample gives the network. Its targets lie one further on.
    pub context: usize,
}

impl Text {
    /// So many `samples` of these `bytes`, which start again whenever they run out.
    pub fn repeating(bytes: &[u8], context: usize, samples: usize) -> Self {
        Self { bytes: bytes.iter().copied().cycle().take(samples * context + 1).collect(), context }
    }

    /// A sample's `context` + 1 bytes, from up to `shift` bytes later.
    pub fn window(&self, row: usize, shift: usize) -> &[u8] {
        let start = (row * self.context + shift).min(self.bytes.len() - self.context - 1);
        &self.bytes[start..=start + self.context]
    }

    fn windows(&self, first: usize, count: usize) -> Self {
        let bytes = self.bytes[first * self.context..=(first + count) * self.context].into();
        Self { bytes, context: self.context }
    }
}

impl Samples for Text {
    fn count(&self) -> usize {
        self.bytes.len().saturating_sub(1) / self.context
    }

    /// Only for rows that follow each other.
    fn select(&self, rows: &[usize]) -> Self {
        debug_assert!(rows.windows(2).all(|pair| pair[0] + 1 == pair[1]));
        self.windows(rows[0], rows.len())
    }

    fn digest(&self, hasher: &mut Xxh3) {
        hasher.update(&self.bytes);
    }

    /// The end, since a window between training windows would be too much like them.
    fn hold_out(&self, held: usize, _seed: u64) -> (Self, Self) {
        let kept = self.count() - held;
        (self.windows(0, kept), self.windows(kept, held))
    }
}

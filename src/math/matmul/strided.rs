//! A float32 matrix on the CPU, as a tensor lays it out, for threads to share.

use std::marker::PhantomData;
use std::ops::Range;

use tch::{Device, Kind, Tensor};

/// Its rows lie in one piece each, or else its columns do.
#[derive(Clone, Copy)]
pub(super) struct Strided<'a> {
    start: *mut f32,
    pub rows: usize,
    pub columns: usize,
    /// From one such piece to the next.
    pitch: usize,
    pub is_transposed: bool,
    storage: PhantomData<&'a [f32]>,
}

// SAFETY: it is only read, but through `row_mut`, whose callers keep to their own entries.
unsafe impl Send for Strided<'_> {}
unsafe impl Sync for Strided<'_> {}

impl<'a> Strided<'a> {
    /// A tensor's matrix, or each of a stack's. `None` unless they are of this kind, and not empty.
    pub fn all_of(tensor: &'a Tensor) -> Option<impl ExactSizeIterator<Item = Self>> {
        let (shape, strides) = (tensor.size(), tensor.stride());
        let ((outer, &[rows, columns]), &[down, across]) =
            (shape.split_last_chunk()?, strides.last_chunk()?);
        let is_plain = (across == 1 || columns == 1) && (down >= columns || rows == 1);
        let is_transposed = (down == 1 || rows == 1) && across >= rows;
        let is_readable = (tensor.kind(), tensor.device()) == (Kind::Float, Device::Cpu)
            && !tensor.requires_grad();
        (is_readable && outer.len() < 2 && !shape.contains(&0) && (is_plain || is_transposed))
            .then_some(())?;
        let first = Self {
            start: tensor.data_ptr().cast(),
            rows: rows as usize,
            columns: columns as usize,
            pitch: if is_plain { down } else { across } as usize,
            is_transposed: !is_plain,
            storage: PhantomData,
        };
        let (count, step) = (outer.first().map_or(1, |&count| count as usize), strides[0] as usize);
        Some((0..count).map(move |at| Self { start: first.start.wrapping_add(at * step), ..first }))
    }

    pub fn over(values: &'a mut [f32], columns: usize) -> Self {
        let (start, rows) = (values.as_mut_ptr(), values.len() / columns);
        Self { start, rows, columns, pitch: columns, is_transposed: false, storage: PhantomData }
    }

    #[inline(always)]
    pub fn transposed(self) -> Self {
        Self { rows: self.columns, columns: self.rows, is_transposed: !self.is_transposed, ..self }
    }

    #[inline(always)]
    pub fn part(self, rows: Range<usize>, columns: Range<usize>) -> Self {
        assert!(rows.start < rows.end && rows.end <= self.rows);
        assert!(columns.start < columns.end && columns.end <= self.columns);
        let [outer, inner] = if self.is_transposed { [&columns, &rows] } else { [&rows, &columns] }
            .map(|span| span.start);
        let start = self.start.wrapping_add(outer * self.pitch + inner);
        Self { start, rows: rows.len(), columns: columns.len(), ..self }
    }

    #[inline(always)]
    fn span(self, row: usize) -> *mut [f32] {
        assert!(row < self.rows && !self.is_transposed);
        std::ptr::slice_from_raw_parts_mut(self.start.wrapping_add(row * self.pitch), self.columns)
    }

    #[inline(always)]
    pub fn row(self, row: usize) -> &'a [f32] {
        // SAFETY: `span` lies within the storage, which is borrowed.
        unsafe { &*self.span(row) }
    }

    /// # Safety
    /// Nothing else may read or write the row while the slice lives.
    #[inline(always)]
    pub unsafe fn row_mut(self, row: usize) -> &'a mut [f32] {
        // SAFETY: as in `row`, and the caller's promise.
        unsafe { &mut *self.span(row) }
    }
}

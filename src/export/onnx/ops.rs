//! ONNX's operators as methods of a value, under PyTorch's names.

use std::ops::{Add, Div, Mul, Range, Sub};

use tch::Tensor;

use super::Attribute::{self, Int, Ints};
use super::{Dtype, Value};

/// A value, or a constant that takes the dtype of the value beside it.
pub(crate) trait Operand<'w> {
    fn beside(self, other: Value<'w>) -> Value<'w>;
}

impl<'w> Operand<'w> for Value<'w> {
    fn beside(self, _: Self) -> Self {
        self
    }
}

impl<'w> Operand<'w> for Tensor {
    fn beside(self, other: Value<'w>) -> Value<'w> {
        other.writer.constant(&self, other.dtype)
    }
}

impl<'w> Operand<'w> for f64 {
    fn beside(self, other: Value<'w>) -> Value<'w> {
        Tensor::from(self).beside(other)
    }
}

macro_rules! arithmetic {
    ($($op:ident $method:ident),*) => {$(
        impl<'w, T: Operand<'w>> $op<T> for Value<'w> {
            type Output = Self;

            fn $method(self, other: T) -> Self {
                self.binary(stringify!($op), other)
            }
        }
    )*};
}

arithmetic!(Add add, Sub sub, Mul mul, Div div);

impl<'w> Value<'w> {
    /// Any operator that keeps the dtype of its first input.
    pub fn op(self, op: &str, others: &[Self], attributes: &[(&str, Attribute)]) -> Self {
        self.writer.node(op, &[&[self], others].concat(), attributes, self.dtype)
    }

    pub fn unary(self, op: &str) -> Self {
        self.op(op, &[], &[])
    }

    pub fn binary(self, op: &str, other: impl Operand<'w>) -> Self {
        self.op(op, &[other.beside(self)], &[])
    }

    /// By `Equal`, `Less` or `GreaterOrEqual`.
    pub fn is(self, op: &str, other: impl Operand<'w>) -> Self {
        Self { dtype: Dtype::Bool, ..self.binary(op, other) }
    }

    pub fn is_nan(self) -> Self {
        Self { dtype: Dtype::Bool, ..self.unary("IsNaN") }
    }

    /// With `other` in its place where the `mask` is true.
    pub fn masked_fill(self, mask: Self, other: impl Operand<'w>) -> Self {
        self.writer.node("Where", &[mask, other.beside(self), self], &[], self.dtype)
    }

    pub fn clamp(self, low: impl Operand<'w>, high: impl Operand<'w>) -> Self {
        self.binary("Max", low).binary("Min", high)
    }

    /// From 0 up to the `period`, also for a negative number.
    pub fn remainder(self, period: f64) -> Self {
        let rest = self.op("Mod", &[period.beside(self)], &[("fmod", Int(1))]);
        rest.masked_fill(rest.is("Less", 0.0), rest + period)
    }

    pub fn to(self, dtype: Dtype) -> Self {
        if dtype == self.dtype {
            return self;
        }
        Self { dtype, ..self.op("Cast", &[], &[("to", Int(dtype as i64))]) }
    }

    /// By `ReduceSum`, `ReduceMean`, `ReduceMin` or `ReduceMax`.
    pub fn reduce(self, op: &str, axes: &[i64], keepdim: bool) -> Self {
        self.op(op, &[self.writer.ints(axes)], &[("keepdims", Int(keepdim.into()))])
    }

    /// The first of the largest. For an empty batch, older runtimes miscount an `axis` under 0.
    pub fn argmax(self, axis: i64) -> Self {
        let attributes = [("axis", Int(axis)), ("keepdims", Int(0))];
        Self { dtype: Dtype::Int64, ..self.op("ArgMax", &[], &attributes) }
    }

    /// The sizes of these `axes`, as a vector.
    pub fn sizes(self, axes: Range<i64>) -> Self {
        let attributes = [("start", Int(axes.start)), ("end", Int(axes.end))];
        Self { dtype: Dtype::Int64, ..self.op("Shape", &[], &attributes) }
    }

    /// The size of an `axis`, as a scalar.
    pub fn size(self, axis: i64) -> Self {
        self.sizes(axis..axis + 1).select(0, 0)
    }

    /// The whole numbers under this scalar.
    pub fn arange(self) -> Self {
        0.0.beside(self).op("Range", &[self, 1.0.beside(self)], &[])
    }

    /// A side of 0 stays as it is. An empty batch leaves a side of −1 open, so give none.
    pub fn reshape(self, shape: &[i64]) -> Self {
        self.binary("Reshape", self.writer.ints(shape))
    }

    /// Makes each sample a row.
    pub fn flatten(self) -> Self {
        self.unary("Flatten")
    }

    pub fn unsqueeze(self, axis: i64) -> Self {
        self.binary("Unsqueeze", self.writer.ints(&[axis]))
    }

    pub fn permute(self, axes: &[i64]) -> Self {
        self.op("Transpose", &[], &[("perm", Ints(axes))])
    }

    /// Adds so many entries `before` and `after` those of an `axis`.
    pub fn pad(self, axis: i64, [before, after]: [i64; 2], value: f64) -> Self {
        let [pads, axes] = [&[before, after][..], &[axis]].map(|all| self.writer.ints(all));
        self.op("Pad", &[pads, value.beside(self), axes], &[])
    }

    pub fn index_select(self, axis: i64, indices: Self) -> Self {
        self.op("Gather", &[indices], &[("axis", Int(axis))])
    }

    pub fn select(self, axis: i64, index: i64) -> Self {
        self.index_select(axis, self.writer.constant(&Tensor::from(index), Dtype::Int64))
    }

    pub fn slice(self, axis: i64, range: Range<i64>) -> Self {
        self.op("Slice", &[range.start, range.end, axis].map(|one| self.writer.ints(&[one])), &[])
    }

    /// Of one or more `terms`.
    pub fn sum(terms: &[Self]) -> Self {
        terms[1..].iter().fold(terms[0], |sum, &term| sum + term)
    }

    /// Of one or more `parts`.
    pub fn cat(parts: &[Self], axis: i64) -> Self {
        parts[0].op("Concat", &parts[1..], &[("axis", Int(axis))])
    }
}

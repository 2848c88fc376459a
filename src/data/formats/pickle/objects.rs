//! What a pickle holds, and reading plain values and arrays out of that.

use std::borrow::Cow;

use anyhow::{Context, Result, bail, ensure};

use tch::Kind;

use crate::io::message::quote;

/// An object's place in [`Pickle::objects`]. Objects point to each other by these, so that sharing,
/// cycles and deep nesting cost no copy and no recursion.
pub(super) type Id = usize;

pub(super) enum Object<'a> {
    /// None, or a float.
    Unread,
    Int(i64),
    /// Also Python 2's `str`.
    Bytes(Cow<'a, [u8]>),
    Text(Cow<'a, str>),
    /// A list or a tuple.
    Sequence(Vec<Id>),
    /// Keys and values in turn.
    Dict(Vec<Id>),
    Name(Name),
    /// Stands for what is stored outside the pickle, as this object describes it.
    External(Id),
    Call {
        name: Name,
        arguments: Id,
        state: Option<Id>,
    },
}

/// What a pickle may refer to.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Name {
    Ndarray,
    Dtype,
    Reconstruct,
    FromBuffer,
    Scalar,
    /// How Python 3 spells bytes in protocols 0 to 2.
    Encode,
    EmptyBytes,
    OrderedDict,
    /// Takes a storage, an offset, a shape and strides.
    RebuildTensor,
    /// Takes a tensor.
    RebuildParameter,
    Storage(Kind),
    /// Of a value that checkpoints hold beside their weights.
    Unread,
}

/// Finds a name by its module, or refuses it.
pub(super) type Names = fn(&str, &str) -> Result<Name>;

const STORAGES: [(&str, Kind); 11] = [
    ("FloatStorage", Kind::Float),
    ("DoubleStorage", Kind::Double),
    ("HalfStorage", Kind::Half),
    ("BFloat16Storage", Kind::BFloat16),
    ("LongStorage", Kind::Int64),
    ("IntStorage", Kind::Int),
    ("ShortStorage", Kind::Int16),
    ("CharStorage", Kind::Int8),
    ("ByteStorage", Kind::Uint8),
    ("BoolStorage", Kind::Bool),
    ("ComplexFloatStorage", Kind::ComplexFloat),
];

impl Name {
    pub fn of_torch(module: &str, name: &str) -> Result<Self> {
        let storage = STORAGES.iter().find(|(known, _)| *known == name);
        Ok(match (module, name, storage) {
            ("torch" | "torch.cuda", _, Some(&(_, kind))) => Self::Storage(kind),
            ("torch._utils", "_rebuild_tensor" | "_rebuild_tensor_v2", _) => Self::RebuildTensor,
            ("torch._utils", "_rebuild_parameter", _) => Self::RebuildParameter,
            ("collections", "OrderedDict", _) => Self::OrderedDict,
            ("torch", "Size" | "device" | "float16" | "bfloat16" | "float32" | "float64", _)
            | ("torch.torch_version", "TorchVersion", _)
            | ("collections", "Counter", _)
            | ("argparse", "Namespace", _)
            | ("pathlib" | "pathlib._local", "PosixPath" | "WindowsPath", _)
            | ("__builtin__" | "builtins", "set", _) => Self::Unread,
            _ => Self::of_numpy(module, name).ok().with_context(|| {
                format!(
                    "it asks for the Python object {}, and only plain values and dense tensors \
                     are read, since anything else is code",
                    quote(&format!("{module}.{name}"))
                )
            })?,
        })
    }

    pub fn of_numpy(module: &str, name: &str) -> Result<Self> {
        // NumPy 2 renamed its core.
        Ok(match (module.replace("._core.", ".core.").as_str(), name) {
            ("numpy", "ndarray") => Self::Ndarray,
            ("numpy", "dtype") => Self::Dtype,
            ("numpy.core.multiarray", "_reconstruct") => Self::Reconstruct,
            ("numpy.core.multiarray", "scalar") => Self::Scalar,
            ("numpy.core.numeric", "_frombuffer") => Self::FromBuffer,
            ("_codecs", "encode") => Self::Encode,
            ("__builtin__" | "builtins", "bytes") => Self::EmptyBytes,
            _ => bail!(
                "it asks for the Python object {}, and only plain values and NumPy arrays are read",
                quote(&format!("{module}.{name}"))
            ),
        })
    }
}

pub(crate) struct Pickle<'a> {
    pub(super) objects: Vec<Object<'a>>,
    pub(super) root: Id,
}

/// A NumPy array, as it is stored.
pub(crate) struct Array<'a> {
    /// As in `u1` or `i8`.
    pub dtype: String,
    pub shape: Vec<usize>,
    /// Whether the first axis varies fastest.
    pub is_fortran: bool,
    is_big_endian: bool,
    pub bytes: Cow<'a, [u8]>,
}

/// An object of a pickle.
#[derive(Clone, Copy)]
pub(crate) struct Value<'a> {
    pickle: &'a Pickle<'a>,
    id: Id,
}

impl<'a> Pickle<'a> {
    pub fn root(&self) -> Value<'_> {
        Value { pickle: self, id: self.root }
    }
}

impl<'a> Value<'a> {
    pub(super) fn object(self) -> &'a Object<'a> {
        &self.pickle.objects[self.id]
    }

    pub(super) fn at(self, id: Id) -> Self {
        Self { id, ..self }
    }

    /// A dict's entry, whether its key is text or bytes.
    pub fn get(self, key: &str) -> Option<Self> {
        let Object::Dict(entries) = self.object() else { return None };
        let is_key = |id| self.at(id).bytes(key.len()).as_deref() == Some(key.as_bytes());
        entries.chunks_exact(2).rfind(|entry| is_key(entry[0])).map(|entry| self.at(entry[1]))
    }

    /// A dict's entries whose keys are text.
    pub(super) fn entries(self) -> impl Iterator<Item = (&'a str, Self)> {
        let entries = if let Object::Dict(entries) = self.object() { &entries[..] } else { &[] };
        let entry = move |entry: &[Id]| Some((self.at(entry[0]).text()?, self.at(entry[1])));
        entries.chunks_exact(2).filter_map(entry)
    }

    pub(super) fn text(self) -> Option<&'a str> {
        match self.object() {
            Object::Text(text) => Some(text),
            Object::Bytes(bytes) => str::from_utf8(bytes).ok(),
            _ => None,
        }
    }

    pub(super) fn items(self) -> Option<impl ExactSizeIterator<Item = Self>> {
        let Object::Sequence(items) = self.object() else { return None };
        Some(items.iter().map(move |&id| self.at(id)))
    }

    pub(super) fn item(self, index: usize) -> Option<Self> {
        self.items()?.nth(index)
    }

    pub(super) fn int(self) -> Option<i64> {
        if let Object::Int(value) = *self.object() { Some(value) } else { None }
    }

    /// Bytes, or text in Latin-1, of which Python 3 makes Python 2's bytes. There may be at `most`
    /// so many, which keeps an object that is mentioned often from being decoded as often.
    fn bytes(self, most: usize) -> Option<Cow<'a, [u8]>> {
        let source = match *self.object() {
            Object::Call { name: Name::EmptyBytes, arguments, .. } => {
                return (self.at(arguments).items()?.len() == 0).then(Cow::default);
            }
            Object::Call { name: Name::Encode, arguments, .. } => {
                let arguments = self.at(arguments);
                let encoding = arguments.item(1)?.object();
                matches!(encoding, Object::Text(name) if name == "latin1")
                    .then_some(arguments.item(0)?)?
            }
            _ => self,
        };
        let bytes: Cow<[u8]> = match source.object() {
            Object::Bytes(bytes) => Cow::Borrowed(bytes),
            Object::Text(text) if text.len() / 2 <= most => {
                text.chars().map(|c| u8::try_from(c).ok()).collect::<Option<_>>()?
            }
            _ => return None,
        };
        (bytes.len() <= most).then_some(bytes)
    }

    /// A NumPy array or scalar of numbers.
    pub fn array(self) -> Option<Array<'a>> {
        let Object::Call { name, arguments, state } = *self.object() else { return None };
        let sides = |shape: Self| -> Option<Vec<usize>> {
            // NumPy's own limit on axes.
            let sides = shape.items().filter(|sides| sides.len() <= 64)?;
            sides.map(|side| side.int()?.try_into().ok()).collect()
        };
        let part =
            |index| self.at(if name == Name::Reconstruct { state? } else { arguments }).item(index);
        let (dtype, shape, is_fortran, data) = match name {
            Name::Reconstruct => (part(2)?, sides(part(1)?)?, part(3)?.int()? != 0, part(4)?),
            Name::FromBuffer => {
                let order = part(3)?.bytes(1).filter(|order| matches!(**order, [b'C' | b'F']))?;
                (part(1)?, sides(part(2)?)?, *order == *b"F", part(0)?)
            }
            Name::Scalar => (part(0)?, Vec::new(), false, part(1)?),
            _ => return None,
        };
        let Object::Call { name: Name::Dtype, arguments, state } = *dtype.object() else {
            return None;
        };
        let is_big_endian = *self.at(state?).item(1)?.bytes(1)? == *b">";
        let dtype = String::from_utf8(self.at(arguments).item(0)?.bytes(3)?.into()).ok()?;
        let item_size: usize = dtype.get(1..)?.parse().ok()?;
        let size = shape.iter().try_fold(item_size, |size, &side| size.checked_mul(side))?;
        let bytes = data.bytes(size).filter(|bytes| bytes.len() == size)?;
        Some(Array { dtype, shape, is_fortran, is_big_endian, bytes })
    }

    /// A list or an array of whole numbers.
    pub fn integers(self) -> Result<Vec<i64>> {
        let Some(items) = self.items() else {
            let array = self.array().context("is neither a list nor an array")?;
            ensure!(matches!(array.shape[..], [_] | [_, 1]), "has the shape {:?}", array.shape);
            return array.integers().with_context(|| format!("has the dtype {}", array.dtype));
        };
        let integer = |item: Self| match item.object() {
            Object::Call { name: Name::Scalar, .. } => item.array()?.integers()?.pop(),
            _ => item.int(),
        };
        let read = |(index, item)| {
            integer(item).with_context(|| format!("has no whole number at index {index}"))
        };
        items.enumerate().map(read).collect()
    }
}

impl Array<'_> {
    fn integers(&self) -> Option<Vec<i64>> {
        let (is_signed, size) = match *self.dtype.as_bytes() {
            [kind @ (b'i' | b'u'), size @ b'1'..=b'8'] => (kind == b'i', usize::from(size - b'0')),
            _ => return None,
        };
        let read = |item: &[u8]| {
            let mut item = item.to_vec();
            if self.is_big_endian {
                item.reverse();
            }
            little_endian(&item, is_signed)
        };
        self.bytes.chunks(size).map(read).collect()
    }
}

/// The number, if it fits.
pub(super) fn little_endian(bytes: &[u8], is_signed: bool) -> Option<i64> {
    let is_negative = is_signed && bytes.last().is_some_and(|&top| top >= 0x80);
    let mut wide = [if is_negative { 0xff } else { 0 }; 16];
    wide.get_mut(..bytes.len())?.copy_from_slice(bytes);
    i128::from_le_bytes(wide).try_into().ok()
}

//! Tensors to and from the safetensors format, with metadata, which tch's own writer lacks.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, Result};
use safetensors::{Dtype, SafeTensors, View};
use tch::{Device, Kind, Tensor};

const TYPES: [(Kind, Dtype); 11] = [
    (Kind::Float, Dtype::F32),
    (Kind::Double, Dtype::F64),
    (Kind::Int64, Dtype::I64),
    (Kind::Half, Dtype::F16),
    (Kind::BFloat16, Dtype::BF16),
    (Kind::Int, Dtype::I32),
    (Kind::Int16, Dtype::I16),
    (Kind::Int8, Dtype::I8),
    (Kind::Uint8, Dtype::U8),
    (Kind::Bool, Dtype::BOOL),
    (Kind::ComplexFloat, Dtype::C64),
];

/// A tensor's bytes on the host.
pub(crate) struct Stored<'a> {
    pub dtype: Dtype,
    pub shape: Vec<usize>,
    pub bytes: Cow<'a, [u8]>,
}

pub(crate) struct TensorFile<'a> {
    pub tensors: BTreeMap<String, Stored<'a>>,
    pub metadata: HashMap<String, String>,
}

impl Stored<'_> {
    pub fn from_tensor(tensor: &Tensor) -> Result<Self> {
        let kind = tensor.kind();
        let known = TYPES.iter().find(|(known, _)| *known == kind);
        let (_, dtype) = known.with_context(|| format!("cannot store a tensor of {kind:?}"))?;
        let mut bytes = vec![0; tensor.numel() * kind.elt_size_in_bytes()];
        tensor.to(Device::Cpu).contiguous().f_copy_data_u8(&mut bytes, tensor.numel())?;
        let shape = tensor.size().into_iter().map(|side| side as usize).collect();
        Ok(Self { dtype: *dtype, shape, bytes: bytes.into() })
    }

    pub fn to_tensor(&self) -> Result<Tensor> {
        let known = TYPES.iter().find(|(_, known)| *known == self.dtype);
        let (kind, _) = known.with_context(|| format!("unknown type {}", self.dtype))?;
        let shape = Vec::from_iter(self.shape.iter().map(|&side| side as i64));
        Ok(Tensor::from_data_size(&self.bytes, &shape, *kind))
    }
}

impl View for Stored<'_> {
    fn dtype(&self) -> Dtype {
        self.dtype
    }
    fn shape(&self) -> &[usize] {
        &self.shape
    }
    fn data(&self) -> Cow<'_, [u8]> {
        Cow::Borrowed(&self.bytes)
    }
    fn data_len(&self) -> usize {
        self.bytes.len()
    }
}

impl<'a> TensorFile<'a> {
    pub fn from_tensors(tensors: impl IntoIterator<Item = (String, Tensor)>) -> Result<Self> {
        let store = |(name, tensor)| Ok((name, Stored::from_tensor(&tensor)?));
        let tensors = tensors.into_iter().map(store).collect::<Result<_>>()?;
        Ok(Self { tensors, metadata: HashMap::new() })
    }

    pub fn decode(bytes: &'a [u8]) -> Result<Self> {
        let (_, header) = SafeTensors::read_metadata(bytes)?;
        let views = SafeTensors::deserialize(bytes)?.tensors().into_iter();
        let tensors = views.map(|(name, view)| {
            let (dtype, shape, bytes) = (view.dtype(), view.shape().into(), view.data().into());
            (name, Stored { dtype, shape, bytes })
        });
        let metadata = header.metadata().clone().unwrap_or_default();
        Ok(Self { tensors: tensors.collect(), metadata })
    }

    pub fn encode(self) -> Result<Vec<u8>> {
        Ok(safetensors::serialize(self.tensors, Some(self.metadata))?)
    }
}

/// A file that `safetensors.torch.load_file` reads.
pub(super) fn encode_weights(weights: Vec<(String, Tensor)>) -> Result<Vec<u8>> {
    let mut file = TensorFile::from_tensors(weights)?;
    file.metadata.insert("format".into(), "pt".into());
    file.encode()
}

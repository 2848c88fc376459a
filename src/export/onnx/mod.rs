//! Writes an ONNX file, operator by operator. It knows nothing of our models.

mod ops;
mod proto;

use std::cell::RefCell;
use std::collections::HashSet;

use prost::Message;
use serde::Serialize;
use tch::{Kind, Tensor};

/// The first with `Gelu` and `RegexFullMatch`.
const OPSET: i64 = 20;
const IR_VERSION: i64 = 9;
/// The domain of `LabelEncoder`, and its version.
const ML_OPSET: (&str, i64) = ("ai.onnx.ml", 2);

/// With ONNX's numbers, and NumPy's names.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Dtype {
    Float32 = 1,
    Uint8 = 2,
    Int64 = 7,
    String = 8,
    Bool = 9,
    Float64 = 11,
}

#[derive(Clone, Copy, Serialize)]
#[serde(untagged)]
pub(crate) enum Side {
    Fixed(usize),
    /// The caller chooses it.
    Named(&'static str),
}

/// An input or an output.
#[derive(Clone, Serialize)]
pub(crate) struct Port {
    pub name: String,
    pub dtype: Dtype,
    pub shape: Vec<Side>,
    pub holds: String,
}

pub(crate) enum Attribute<'a> {
    Float(f64),
    Int(i64),
    Text(&'a str),
    Ints(&'a [i64]),
    Texts(&'a [String]),
}

#[derive(Default)]
pub(crate) struct Writer(RefCell<Written>);

#[derive(Default)]
struct Written {
    graph: proto::Graph,
    /// Each value's, by its number.
    names: Vec<String>,
    taken: HashSet<String>,
    inputs: Vec<Port>,
    outputs: Vec<Port>,
}

/// A tensor in the graph. Calling an operator on it adds that to the graph.
#[derive(Clone, Copy)]
pub(crate) struct Value<'w> {
    pub writer: &'w Writer,
    number: usize,
    pub dtype: Dtype,
}

impl Port {
    /// The batch comes before the `sides` of a sample.
    pub fn new(name: &str, dtype: Dtype, sides: &[Side], holds: impl Into<String>) -> Self {
        let shape = [&[Side::Named("batch")], sides].concat();
        Self { name: name.into(), dtype, shape, holds: holds.into() }
    }

    fn encoded(&self) -> proto::ValueInfo {
        let dimension = |side: &Side| match *side {
            Side::Fixed(size) => proto::Dimension { dim_value: Some(size as i64), dim_param: None },
            Side::Named(name) => proto::Dimension { dim_value: None, dim_param: Some(name.into()) },
        };
        let shape = Some(proto::Shape { dim: self.shape.iter().map(dimension).collect() });
        let tensor_type = Some(proto::TensorType { elem_type: self.dtype as i32, shape });
        proto::ValueInfo {
            name: self.name.clone(),
            r#type: Some(proto::Type { tensor_type }),
            doc_string: self.holds.clone(),
        }
    }
}

impl Attribute<'_> {
    fn encoded(&self, name: &str) -> proto::Attribute {
        let blank = proto::Attribute { name: name.into(), ..Default::default() };
        match *self {
            Self::Float(value) => proto::Attribute { r#type: 1, f: Some(value as f32), ..blank },
            Self::Int(value) => proto::Attribute { r#type: 2, i: Some(value), ..blank },
            Self::Text(text) => proto::Attribute { r#type: 3, s: Some(text.into()), ..blank },
            Self::Ints(values) => proto::Attribute { r#type: 7, ints: values.into(), ..blank },
            Self::Texts(texts) => proto::Attribute { r#type: 8, strings: texts.into(), ..blank },
        }
    }
}

impl Writer {
    /// A new value and its name. That is `wanted`, with underscores after it if it is taken.
    fn claim(&self, wanted: &str, dtype: Dtype) -> (Value<'_>, String) {
        let (mut written, mut name) = (self.0.borrow_mut(), wanted.to_string());
        while !written.taken.insert(name.clone()) {
            name.push('_');
        }
        written.names.push(name.clone());
        (Value { writer: self, number: written.names.len() - 1, dtype }, name)
    }

    fn numbered(&self, stem: &str) -> String {
        format!("/{stem}_{}", self.0.borrow().names.len())
    }

    /// Declare all before any operator, so that they keep their names.
    pub fn input(&self, port: Port) -> Value<'_> {
        let (value, name) = self.claim(&port.name, port.dtype);
        self.0.borrow_mut().inputs.push(Port { name, ..port });
        value
    }

    pub fn output(&self, name: &str, value: Value, sides: &[Side], holds: impl Into<String>) {
        let (_, name) = self.claim(name, value.dtype);
        self.push("Identity", &[value], &[], &name);
        self.0.borrow_mut().outputs.push(Port::new(&name, value.dtype, sides, holds));
    }

    /// The inputs and the outputs.
    pub fn ports(&self) -> [Vec<Port>; 2] {
        let written = self.0.borrow();
        [written.inputs.clone(), written.outputs.clone()]
    }

    fn push(&self, op: &str, inputs: &[Value], attributes: &[(&str, Attribute)], output: &str) {
        let written = &mut *self.0.borrow_mut();
        written.graph.node.push(proto::Node {
            input: inputs.iter().map(|input| written.names[input.number].clone()).collect(),
            output: vec![output.into()],
            name: output.into(),
            op_type: op.into(),
            attribute: attributes.iter().map(|(name, value)| value.encoded(name)).collect(),
            domain: if op == "LabelEncoder" { ML_OPSET.0 } else { "" }.into(),
        });
    }

    /// What the operator `op` gives, which is of this `dtype`.
    pub fn node(
        &self,
        op: &str,
        inputs: &[Value],
        attributes: &[(&str, Attribute)],
        dtype: Dtype,
    ) -> Value<'_> {
        let (value, name) = self.claim(&self.numbered(op), dtype);
        self.push(op, inputs, attributes, &name);
        value
    }

    fn initializer(&self, name: &str, dtype: Dtype, content: proto::Tensor) -> Value<'_> {
        let (value, name) = self.claim(name, dtype);
        let tensor = proto::Tensor { name, data_type: dtype as i32, ..content };
        self.0.borrow_mut().graph.initializer.push(tensor);
        value
    }

    pub fn weight(&self, name: &str, values: &Tensor, dtype: Dtype) -> Value<'_> {
        let kind = match dtype {
            Dtype::Float32 => Kind::Float,
            Dtype::Float64 => Kind::Double,
            Dtype::Int64 => Kind::Int64,
            Dtype::Uint8 | Dtype::Bool | Dtype::String => Kind::Uint8,
        };
        let mut raw_data = vec![0; values.numel() * kind.elt_size_in_bytes()];
        values.to_kind(kind).contiguous().copy_data_u8(&mut raw_data, values.numel());
        let content = proto::Tensor { dims: values.size(), raw_data, ..Default::default() };
        self.initializer(name, dtype, content)
    }

    pub fn constant(&self, values: &Tensor, dtype: Dtype) -> Value<'_> {
        self.weight(&self.numbered("constant"), values, dtype)
    }

    pub fn ints(&self, values: &[i64]) -> Value<'_> {
        self.constant(&Tensor::from_slice(values), Dtype::Int64)
    }

    pub fn texts(&self, string_data: Vec<String>) -> Value<'_> {
        let dims = vec![string_data.len() as i64];
        let content = proto::Tensor { dims, string_data, ..Default::default() };
        self.initializer(&self.numbered("constant"), Dtype::String, content)
    }

    /// In place of an optional input.
    pub fn absent(&self) -> Value<'_> {
        let mut written = self.0.borrow_mut();
        written.names.push(String::new());
        Value { writer: self, number: written.names.len() - 1, dtype: Dtype::Float32 }
    }

    /// The file, or its size if that is more than protobuf can hold.
    pub fn finish(self, metadata: Vec<(String, String)>) -> Result<Vec<u8>, usize> {
        let Written { mut graph, inputs, outputs, .. } = self.0.into_inner();
        graph.name = "model".into();
        [graph.input, graph.output] =
            [inputs, outputs].map(|ports| ports.iter().map(Port::encoded).collect());
        let is_used = |&(domain, _): &(&str, _)| graph.node.iter().any(|op| op.domain == domain);
        let sets = [("", OPSET), ML_OPSET].into_iter().filter(is_used);
        let opset_import = sets
            .map(|(domain, version)| proto::OperatorSet { domain: domain.into(), version })
            .collect();
        let entries = metadata.into_iter().map(|(key, value)| proto::Entry { key, value });
        let model = proto::Model {
            ir_version: IR_VERSION,
            producer_name: "autostep".into(),
            producer_version: env!("CARGO_PKG_VERSION").into(),
            graph: Some(graph),
            opset_import,
            metadata_props: entries.collect(),
        };
        let size = model.encoded_len();
        if size < i32::MAX as usize { Ok(model.encode_to_vec()) } else { Err(size) }
    }
}

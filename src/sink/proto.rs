//! The few fields of TensorBoard's `event.proto`, `summary.proto`, `tensor.proto` and
//! `plugin_hparams.proto` that we write. A message of one field is spelled as that field's type.

use std::collections::BTreeMap;

use prost::Message;

#[derive(Message)]
pub(super) struct Event {
    #[prost(double, tag = 1)]
    pub wall_time: f64,
    #[prost(uint64, tag = 2)]
    pub step: u64,
    #[prost(string, optional, tag = 3)]
    pub file_version: Option<String>,
    #[prost(message, optional, tag = 5)]
    pub summary: Option<Summary>,
    /// Its status.
    #[prost(message, optional, tag = 7)]
    pub session_log: Option<u32>,
}

pub(super) const SESSION_START: u32 = 1;

#[derive(Message)]
pub(super) struct Summary {
    #[prost(message, repeated, tag = 1)]
    pub values: Vec<Value>,
}

#[derive(Message)]
pub(super) struct Value {
    #[prost(string, tag = 1)]
    pub tag: String,
    #[prost(float, optional, tag = 2)]
    pub simple_value: Option<f32>,
    #[prost(message, optional, tag = 5)]
    pub histogram: Option<HistogramProto>,
    #[prost(message, optional, tag = 8)]
    pub tensor: Option<TensorProto>,
    /// An encoded [`PluginData`].
    #[prost(message, optional, tag = 9)]
    pub metadata: Option<Vec<u8>>,
}

#[derive(Message)]
pub(super) struct HistogramProto {
    #[prost(double, tag = 1)]
    pub min: f64,
    #[prost(double, tag = 2)]
    pub max: f64,
    #[prost(double, tag = 3)]
    pub num: f64,
    #[prost(double, repeated, tag = 6)]
    pub bucket_limit: Vec<f64>,
    #[prost(double, repeated, tag = 7)]
    pub bucket: Vec<f64>,
}

#[derive(Message)]
pub(super) struct PluginData {
    #[prost(string, tag = 1)]
    pub plugin_name: String,
    #[prost(bytes, tag = 2)]
    pub content: Vec<u8>,
}

#[derive(Message)]
pub(super) struct TensorProto {
    #[prost(uint32, tag = 1)]
    pub dtype: u32,
    #[prost(float, repeated, tag = 5)]
    pub float_val: Vec<f32>,
    #[prost(string, repeated, tag = 8)]
    pub string_val: Vec<String>,
}

pub(super) const DT_FLOAT: u32 = 1;
pub(super) const DT_STRING: u32 = 7;

#[derive(Message)]
pub(super) struct HParamsPluginData {
    #[prost(message, required, tag = 3)]
    pub session_start_info: SessionStartInfo,
}

#[derive(Message)]
pub(super) struct SessionStartInfo {
    #[prost(btree_map = "string, message", tag = 1)]
    pub hparams: BTreeMap<String, HParam>,
}

/// A `google.protobuf.Value`, which has one of these.
#[derive(PartialEq, Message)]
pub(super) struct HParam {
    #[prost(double, optional, tag = 2)]
    pub number: Option<f64>,
    #[prost(string, optional, tag = 3)]
    pub text: Option<String>,
    #[prost(bool, optional, tag = 4)]
    pub flag: Option<bool>,
}

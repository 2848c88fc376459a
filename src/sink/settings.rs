//! A run's spec as TensorBoard shows it: a row in the HParams tab, and a page in the Text tab.

use anyhow::Result;
use protobuf::Message;
use protobuf::well_known_types::Value;
use serde_json::Value as Json;
use tensorboard_proto::plugin_hparams::{HParamsPluginData, SessionStartInfo};
use tensorboard_proto::summary::{Summary, Summary_Value};
use tensorboard_proto::types::DataType;

use crate::spec::{self, Spec};

/// Keys that change no result, and would only crowd the table.
const UNLISTED: [&str; 2] = ["log.", "checkpoint."];

pub(super) fn summary(spec: &Spec) -> Result<Summary> {
    let mut summary = Summary::new();
    summary.mut_value().push(hyperparameters(spec)?);
    summary.mut_value().push(text(spec)?);
    Ok(summary)
}

/// TensorBoard pairs these with the last value of each of the run's tags.
fn hyperparameters(spec: &Spec) -> Result<Summary_Value> {
    let mut session = SessionStartInfo::new();
    for (key, setting) in spec::flatten(&serde_json::to_value(spec)?) {
        let mut value = Value::new();
        match setting {
            _ if UNLISTED.iter().any(|prefix| key.starts_with(prefix)) => continue,
            Json::Null => continue,
            Json::Bool(flag) => value.set_bool_value(flag),
            Json::Number(number) => value.set_number_value(number.as_f64().unwrap_or_default()),
            other => value.set_string_value(spec::plain(&other)),
        }
        session.hparams.insert(key, value);
    }
    let mut data = HParamsPluginData::new();
    data.set_session_start_info(session);
    let mut value = for_plugin("hparams", "_hparams_/session_start_info", data.write_to_bytes()?);
    value.mut_tensor().set_dtype(DataType::DT_FLOAT);
    value.mut_tensor().mut_float_val().push(0.0);
    Ok(value)
}

fn text(spec: &Spec) -> Result<Summary_Value> {
    // The tab renders Markdown, in which indented lines are code.
    let code: String = spec.to_yaml()?.lines().map(|line| format!("    {line}\n")).collect();
    let mut value = for_plugin("text", "spec", Vec::new());
    value.mut_tensor().set_dtype(DataType::DT_STRING);
    value.mut_tensor().mut_string_val().push(code.into());
    Ok(value)
}

fn for_plugin(plugin: &str, tag: &str, content: Vec<u8>) -> Summary_Value {
    let mut value = Summary_Value::new();
    value.set_tag(tag.into());
    let data = value.mut_metadata().mut_plugin_data();
    data.set_plugin_name(plugin.into());
    data.set_content(content);
    value
}

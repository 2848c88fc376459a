//! A trained model as one ONNX file, which goes from raw columns or pixels to the answer.

mod categories;
mod columns;
mod inputs;
mod network;
mod onnx;
mod pixels;
mod spellings;
mod usage;

use std::path::Path;

use anyhow::{Result, anyhow};
use serde_json::{Value as Json, json};

use self::inputs::Preparation;
use self::network::Inputs;
use self::onnx::Side::{Fixed, Named};
use self::onnx::{Dtype, Value, Writer};
use crate::data::{Form, Preprocessing, Target, Training};
use crate::nn::graph::Network;

/// All that an answer depends on.
pub(crate) struct Export<'a> {
    pub preprocessing: &'a Preprocessing,
    pub training: &'a Training,
    /// One network, or an ensemble's.
    pub members: Vec<Network>,
    pub test_flips: bool,
    /// For the metadata.
    pub scores: &'a [(String, f64)],
}

pub(crate) struct Exported {
    pub bytes: Vec<u8>,
    /// Lines that run the file.
    pub python: String,
}

impl Export<'_> {
    /// For a file that will be at this `path`.
    pub fn encode(self, path: &Path) -> Result<Exported> {
        let Self {
            preprocessing: Preprocessing { input, target, .. },
            training,
            members,
            test_flips,
            scores,
        } = self;
        let writer = Writer::default();
        let mut preparation = Preparation {
            writer: &writer,
            input,
            training,
            dtype: network::dtype(&members[0]),
            starts_linear: members[0].graph.first_linear().is_some(),
            watched: Vec::new(),
        };
        let inputs = preparation.inputs()?;
        let shape = input.encoded_shape();
        let outputs = |inputs| network::outputs(&writer, &members, &inputs, &shape);
        let outputs = match inputs {
            // As one batch, so that the weights are written once.
            Inputs::Whole(images) if test_flips => {
                let flipped = images
                    .index_select(3, writer.ints(&Vec::from_iter((0..shape[2] as i64).rev())));
                let both = outputs(Inputs::Whole(Value::cat(&[images, flipped], 0)));
                both.reshape(&[2, -1, target.outputs() as i64]).reduce("ReduceMean", &[0], false)
            }
            inputs => outputs(inputs),
        };
        // ONNX Runtime's ReLU and pools may swallow a NaN. 0·x is NaN unless x is finite.
        let outputs = preparation.watched.into_iter().fold(outputs, |outputs, watched| {
            let rows = watched.flatten();
            outputs + (rows * 0.0).reduce("ReduceSum", &[1], true).to(outputs.dtype)
        });
        answer(outputs, target, &input.form);

        let ports = writer.ports();
        let classes = Some(target.classes()).filter(|classes| !classes.is_empty());
        let described = [("inputs", json!(ports[0])), ("outputs", json!(ports[1]))].into_iter();
        let described = described.chain(classes.map(|classes| ("classes", json!(classes))));
        let metadata = described
            .chain(scores.iter().map(|(key, value)| (&key[..], json!(value))))
            .map(|(key, value): (&str, Json)| (key.into(), value.to_string()));
        let bytes = writer.finish(metadata.collect()).map_err(|size| {
            anyhow!(
                "the model takes {:.1} GB, and an ONNX file holds 2.1. Use train predict, or train a \
                 smaller network or `ensemble`",
                size as f64 / 1e9
            )
        })?;
        Ok(Exported { bytes, python: usage::python(&path.to_string_lossy(), input, &ports) })
    }
}

/// Declares the file's outputs.
fn answer(outputs: Value, target: &Target, form: &Form) {
    let (writer, count) = (outputs.writer, Fixed(target.outputs()));
    let named = match form {
        Form::Csv { target, target_unit: Some(unit), .. } => format!("`{target}` ({unit})"),
        Form::Csv { target, .. } => format!("`{target}`"),
        _ => "the target".into(),
    };
    match target {
        &Target::Regression { mean, deviation } => {
            let value = outputs.select(1, 0).to(Dtype::Float64) * deviation + mean;
            writer.output("prediction", value, &[], format!("the value of {named}"));
        }
        Target::Classification { classes } => {
            let probabilities = outputs.unary("Softmax").to(Dtype::Float32);
            let has_none = probabilities.reduce("ReduceSum", &[1], false).is_nan();
            let class = outputs.argmax(1).masked_fill(has_none, classes.len() as f64);
            let names = writer.texts([classes, &[String::new()][..]].concat());
            let holds = format!("the likeliest class of {named}");
            writer.output("label", names.index_select(0, class), &[], holds);
            writer.output("probabilities", probabilities, &[count], "in the order of `classes`");
        }
        Target::NextByte => {
            let (sides, likeliest) = ([Named("length"), count], outputs.argmax(2).to(Dtype::Uint8));
            writer.output("next_byte", likeliest, &sides[..1], "the likeliest byte after each");
            let probabilities = outputs.unary("Softmax").to(Dtype::Float32);
            writer.output("probabilities", probabilities, &sides, "of the byte after each");
        }
    }
}

//! From the file's inputs to the network's, as `Unseen` and `Batcher` prepare new samples.

use anyhow::Result;
use tch::Tensor;

use super::columns::{self, Features};
use super::network::{Inputs, OneHot, Part};
use super::onnx::Side::{Fixed, Named};
use super::onnx::{Dtype, Port, Value, Writer};
use super::pixels;
use crate::data::{Bins, Column, Form, Input, Scaling, Training, has_channels_last};

/// A column of so many categories is looked up, and never made a row of zeros and a one.
const MIN_LOOKED_UP: usize = 32;

pub(super) struct Preparation<'w, 'a> {
    pub writer: &'w Writer,
    pub input: &'a Input,
    pub training: &'a Training,
    /// The network's.
    pub dtype: Dtype,
    pub starts_linear: bool,
    /// Floats on their way to the network. A sample with a NaN or an infinity there gets no answer.
    pub watched: Vec<Value<'w>>,
}

impl<'w> Preparation<'w, '_> {
    /// Declares the file's inputs.
    pub fn inputs(&mut self) -> Result<Inputs<'w>> {
        let Self { writer, input, training, .. } = *self;
        let width = input.shape.iter().product();
        let given = match &input.form {
            Form::Csv { columns, .. } => return self.of_columns(columns),
            Form::Text => {
                let holds = format!("a text's bytes, from 1 to {width} of them");
                let bytes =
                    writer.input(Port::new("bytes", Dtype::Uint8, &[Named("length")], holds));
                return Ok(Inputs::Whole(bytes.to(Dtype::Int64)));
            }
            &Form::Images { white, deep } => {
                let resizing = training.resizing(&input.shape)?;
                return Ok(self.of_images(pixels::of_pictures(writer, resizing, white, deep)));
            }
            Form::Libsvm { first_index } => {
                self.array(&[width], &format!("dense rows, from feature {first_index} on"))
            }
            Form::Arrays { .. } => {
                self.array(&training.array_shape(input), "samples as in the training arrays")
            }
        };
        Ok(self.of_array(given))
    }

    /// Declares an input whose samples have this `shape`, which it gives too.
    fn array(&self, shape: &[usize], holds: &str) -> (Value<'w>, Vec<usize>) {
        let (dtype, holds) = match (self.input.tokens, self.input.shape.len()) {
            (Some(_), _) => (Dtype::Int64, format!("{holds}: tokens")),
            (None, 3) => (Dtype::Float32, format!("{holds}, unscaled")),
            (None, _) => (Dtype::Float64, format!("{holds}, unscaled")),
        };
        let sides = Vec::from_iter(shape.iter().copied().map(Fixed));
        (self.writer.input(Port::new("x", dtype, &sides, holds)), shape.into())
    }

    fn of_array(&mut self, (given, given_shape): (Value<'w>, Vec<usize>)) -> Inputs<'w> {
        let Input { shape, scaling, bins, tokens, channels_last, .. } = self.input;
        let reshaped = |shape: &[usize]| {
            let sides = Vec::from_iter([0].iter().chain(shape).map(|&side| side as i64));
            if shape == given_shape { given } else { given.reshape(&sides) }
        };
        match shape[..] {
            [channels, height, width] => {
                let says = self.training.says_channels_last();
                let images = match *channels_last || has_channels_last(&given_shape, shape, says) {
                    true => reshaped(&[height, width, channels]).permute(&[0, 3, 1, 2]),
                    false => reshaped(shape),
                };
                self.of_images(images.to(Dtype::Float32))
            }
            _ if tokens.is_some() => {
                // The embedding refuses a negative token, and so a fraction too.
                let numbers = reshaped(shape);
                let whole = numbers.to(Dtype::Int64);
                let is_fraction = whole.to(numbers.dtype).is("Equal", numbers).unary("Not");
                Inputs::Whole(whole.masked_fill(is_fraction, -1.0))
            }
            _ => Inputs::Whole(self.of_rows(reshaped(shape), scaling, bins.as_ref())),
        }
    }

    fn of_images(&mut self, pixels: Value<'w>) -> Inputs<'w> {
        let Scaling { mean, factor } = &self.input.scaling;
        let [mean, factor] = [mean, factor].map(|own| Tensor::from_slice(own).view([-1, 1, 1]));
        let inputs = (pixels.to(self.dtype) - mean) * factor;
        self.watched.push(inputs);
        Inputs::Whole(inputs)
    }

    fn of_rows(&mut self, rows: Value<'w>, scaling: &Scaling, bins: Option<&Bins>) -> Value<'w> {
        let vector = |values: &[f64]| Tensor::from_slice(values);
        let mut rows = (rows - vector(&scaling.mean)) * vector(&scaling.factor);
        if let Some(Bins { feature, low, high, mean, factor }) = bins {
            self.watched.push(rows);
            let chosen =
                rows.index_select(1, self.writer.constant(&indices(feature), Dtype::Int64));
            rows = (chosen.clamp(vector(low), vector(high)) - vector(mean)) * vector(factor);
        }
        rows = rows.to(self.dtype);
        self.watched.push(rows);
        rows
    }

    fn of_columns(&mut self, columns: &[Column]) -> Result<Inputs<'w>> {
        let all = columns::features(self.writer, columns, self.training.version)?;
        let may_look_up = self.starts_linear && self.input.shape.len() == 1;
        let (mut parts, mut dense, mut dense_features, mut start) = (vec![], vec![], vec![], 0);
        for (column, own) in columns.iter().zip(&all) {
            let features = Vec::from_iter(start..start + column.features());
            start += features.len();
            match *own {
                Features::OneOf(category, MIN_LOOKED_UP..) if may_look_up => {
                    parts.push(self.looked_up(category, &features));
                }
                _ => {
                    dense.push(own.dense());
                    dense_features.extend(features);
                }
            }
        }
        if parts.is_empty() {
            return Ok(self.of_array((Value::cat(&dense, 1), vec![start])));
        }
        if !dense.is_empty() {
            let (scaling, bins, places) = self.only_for(&dense_features);
            let given = self.of_rows(Value::cat(&dense, 1), &scaling, bins.as_ref());
            parts.push(Part { places, given, one_hot: None });
        }
        Ok(Inputs::Parts(parts))
    }

    /// For rows of only these `features`. It also gives the places of their inputs.
    fn only_for(&self, features: &[usize]) -> (Scaling, Option<Bins>, Tensor) {
        let Input { scaling, bins, .. } = self.input;
        let some = |all: &[f64]| features.iter().map(|at| all[at % all.len()]).collect();
        let scaling = Scaling { mean: some(&scaling.mean), factor: some(&scaling.factor) };
        let (bins, places) = bins.as_ref().map(|bins| bins.only_for(features)).unzip();
        (scaling, bins, indices(places.as_deref().unwrap_or(features)))
    }

    fn looked_up(&self, given: Value<'w>, features: &[usize]) -> Part<'w> {
        let (Scaling { mean, factor }, bins, places) = self.only_for(features);
        // Each input depends on one feature, so all of them can be set at once.
        let [off, on] = [0.0, 1.0].map(|value| {
            let scaled = mean.iter().zip(&factor).map(|(mean, factor)| (value - mean) * factor);
            let mut inputs = Vec::from_iter(scaled);
            if let Some(bins) = &bins {
                let features = std::mem::replace(&mut inputs, vec![0.0; bins.inputs()]);
                bins.encode(&features, &mut inputs);
            }
            Tensor::from_slice(&inputs)
        });
        let owner =
            indices(&bins.map_or_else(|| Vec::from_iter(0..mean.len()), |bins| bins.feature));
        let one_hot = Some(OneHot { categories: features.len() as i64, owner, on, off });
        Part { places, given, one_hot }
    }
}

fn indices(places: &[usize]) -> Tensor {
    Tensor::from_slice(&Vec::from_iter(places.iter().map(|&place| place as i64)))
}

//! `preprocessing.json`: how files become a model's inputs, and what its outputs mean.

use std::ops::Range;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::columns::Column;
use crate::data::formats::tabular::numbers::Decimal;
use crate::data::formats::tabular::units::Unit;
use crate::data::{BYTE_VALUES, Bins, Scaling};

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Preprocessing {
    pub target: Target,
    /// The answer that needs no model: the commonest training class or byte, or the training mean.
    /// `summary.json` has it.
    #[serde(skip)]
    pub baseline: Option<f64>,
    /// Where the data has a wild value, to which a poor score may be due.
    #[serde(skip)]
    pub outlier: Option<String>,
    pub input: Input,
}

impl Preprocessing {
    /// For one that was read from a file.
    pub fn checked(self) -> Result<Self> {
        let Input { shape, scaling: Scaling { mean, factor }, form, bins, .. } = &self.input;
        let (is_shaped, scaled_side) = match shape[..] {
            [features] | [1..=1_000_000, features] => {
                ((1..=1_000_000_000).contains(&features), features)
            }
            [channels @ 1..=100_000, 1..=100_000, 1..=100_000] => (true, channels),
            _ => (false, 0),
        };
        let is_scaled =
            mean.len() == factor.len() && (mean[..] == [0.0] || scaled_side == mean.len());
        let has_its_features = match form {
            Form::Csv { columns, .. } => {
                is_shaped
                    && shape.iter().product::<usize>()
                        == columns.iter().map(Column::features).sum::<usize>()
            }
            Form::Arrays { array_shape: Some(saved), .. } => {
                let size =
                    |sides: &[usize]| sides.iter().try_fold(1usize, |a, &b| a.checked_mul(b));
                size(saved) == size(shape)
            }
            Form::Text => matches!(shape[..], [1..=1_000_000]),
            _ => true,
        };
        let has_its_bins = bins
            .as_ref()
            .is_none_or(|bins| matches!(shape[..], [width] if bins.suit_rows_of(width)));
        ensure!(
            is_shaped && is_scaled && has_its_features && has_its_bins && self.target.outputs() > 0,
            "its sizes disagree"
        );
        Ok(self)
    }

    /// What the network must give for one sample.
    pub fn output_shape(&self) -> Vec<usize> {
        let positions = matches!(self.target, Target::NextByte).then_some(self.input.shape[0]);
        positions.into_iter().chain([self.target.outputs()]).collect()
    }
}

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(tag = "task", rename_all = "snake_case")]
pub(crate) enum Target {
    /// Output i is the logit of class i.
    Classification { classes: Vec<String> },
    /// The prediction is `mean` + `deviation`·output.
    Regression { mean: f64, deviation: f64 },
    /// Each position has a logit for each value of the byte after it.
    NextByte,
}

impl Target {
    /// Whether it is a value, or the index of a class.
    pub fn can_be(&self, answer: f64) -> bool {
        matches!(self, Self::Regression { .. }) || (0.0..self.outputs() as f64).contains(&answer)
    }

    /// The output that stands for a regression's `value`.
    pub fn standardised(&self, value: f64) -> f64 {
        if let Self::Regression { mean, deviation } = self {
            (value - mean) / deviation
        } else {
            value
        }
    }

    /// None, unless it is a classification.
    pub fn classes(&self) -> &[String] {
        if let Self::Classification { classes } = self { classes } else { &[] }
    }

    pub fn outputs(&self) -> usize {
        match self {
            Self::Classification { classes } => classes.len(),
            Self::Regression { .. } => 1,
            Self::NextByte => BYTE_VALUES,
        }
    }
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Input {
    /// One sample's: `[features]`, `[steps, features]` or `[channels, height, width]`.
    pub shape: Vec<usize>,
    /// For each feature, or each channel.
    #[serde(flatten)]
    pub scaling: Scaling,
    #[serde(flatten)]
    pub form: Form,
    /// What the network takes in place of the features.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bins: Option<Bins>,
    /// For images that were rows, whether a pixel's channels lay side by side there.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub channels_last: bool,
    /// If the network takes whole numbers as they are, one more than the largest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tokens: Option<usize>,
    /// One sample's as a TorchScript network takes it, if that is not `shape`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub network_shape: Option<Vec<usize>>,
    /// One sample's as an array held it.
    #[serde(skip)]
    pub file_shape: Option<Vec<usize>>,
}

impl Input {
    pub fn new(shape: Vec<usize>, scaling: Scaling, form: Form) -> Self {
        let (bins, tokens, network_shape, file_shape) = Default::default();
        Self { shape, scaling, form, bins, channels_last: false, tokens, network_shape, file_shape }
    }

    /// One sample's, after any bins.
    pub fn encoded_shape(&self) -> Vec<usize> {
        self.bins.as_ref().map_or(self.shape.clone(), |bins| vec![bins.inputs()])
    }

    /// A line for the overview, if the network doesn't take the samples as that describes them.
    pub fn describe_form(&self) -> Option<String> {
        let shape = self.network_shape.as_ref().unwrap_or(&self.shape);
        match (self.tokens, &self.network_shape) {
            _ if matches!(self.form, Form::Text) => None,
            _ if self.bins.is_some() => Some(format!(
                "with their bins, the features are {} inputs",
                self.encoded_shape()[0]
            )),
            (Some(count), _) => Some(format!(
                "the network takes {shape:?} tokens: whole numbers up to {}, not standardised",
                count - 1
            )),
            (None, own) => {
                own.as_ref().map(|_| format!("the network takes samples of shape {shape:?}"))
            }
        }
    }
}

/// What the training samples were read from.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(tag = "form", rename_all = "snake_case")]
pub(crate) enum Form {
    /// Pixels from 0 to `white`.
    Images {
        white: u8,
        /// The files had more than 8 bits a value.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        deep: bool,
    },
    Arrays {
        inputs: Option<String>,
        targets: Option<String>,
        /// One sample's in the training file.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        array_shape: Option<Vec<usize>>,
    },
    Libsvm {
        first_index: usize,
    },
    Text,
    /// A table in any format.
    Csv {
        target: String,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        target_unit: Option<Unit>,
        /// In the order of their features.
        columns: Vec<Column>,
        /// As the training file showed it, for files whose own numbers leave it open.
        decimal: Option<Decimal>,
        /// With no header, the file's number of columns. They are then named by their positions.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        width: Option<usize>,
    },
}

impl Form {
    /// The name and the features of each column of free text.
    pub fn text_columns(&self) -> Vec<(&str, Range<usize>)> {
        let (mut texts, mut start) = (Vec::new(), 0);
        for column in if let Self::Csv { columns, .. } = self { &columns[..] } else { &[] } {
            let features = start..start + column.features();
            start = features.end;
            texts
                .extend(matches!(column, Column::Text { .. }).then_some((column.name(), features)));
        }
        texts
    }

    /// Whether a feature is a term of free text, which is no measurement: it gets no bins, and is
    /// never wild.
    pub fn terms(&self) -> impl Fn(usize) -> bool {
        let texts = self.text_columns();
        move |feature| texts.iter().any(|(_, terms)| terms.contains(&feature))
    }
}

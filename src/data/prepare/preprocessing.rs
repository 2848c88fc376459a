//! `preprocessing.json`: how files become a model's inputs, and what its outputs mean.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::columns::Column;
use crate::data::Scaling;
use crate::data::formats::tabular::numbers::Decimal;

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Preprocessing {
    pub target: Target,
    pub input: Input,
}

impl Preprocessing {
    /// For one that was read from a file.
    pub fn checked(self) -> Result<Self> {
        let Input { shape, scaling: Scaling { mean, factor }, form, .. } = &self.input;
        let is_shaped =
            matches!(shape[..], [1..=1_000_000_000] | [1..=100_000, 1..=100_000, 1..=100_000]);
        let is_scaled =
            mean.len() == factor.len() && (mean[..] == [0.0] || shape.first() == Some(&mean.len()));
        let has_its_features = match form {
            Form::Csv { columns, .. } => {
                is_shaped
                    && shape.iter().product::<usize>()
                        == columns.iter().map(Column::features).sum::<usize>()
            }
            _ => true,
        };
        ensure!(
            is_shaped && is_scaled && has_its_features && self.target.outputs() > 0,
            "its sizes disagree"
        );
        Ok(self)
    }
}

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(tag = "task", rename_all = "snake_case")]
pub(crate) enum Target {
    /// Output i is the logit of class i.
    Classification { classes: Vec<String> },
    /// The prediction is `mean` + `deviation`·output.
    Regression { mean: f64, deviation: f64 },
}

impl Target {
    pub fn outputs(&self) -> usize {
        match self {
            Self::Classification { classes } => classes.len(),
            Self::Regression { .. } => 1,
        }
    }
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Input {
    /// One sample's: `[features]` or `[channels, height, width]`.
    pub shape: Vec<usize>,
    /// For each feature, or each channel.
    #[serde(flatten)]
    pub scaling: Scaling,
    #[serde(flatten)]
    pub form: Form,
    /// For images that were rows, whether a pixel's channels lay side by side there.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub channels_last: bool,
}

impl Input {
    pub fn new(shape: Vec<usize>, scaling: Scaling, form: Form) -> Self {
        Self { shape, scaling, form, channels_last: false }
    }
}

/// What the training samples were read from.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(tag = "form", rename_all = "snake_case")]
pub(crate) enum Form {
    /// Pixels from 0 to `white`.
    Images {
        white: u8,
    },
    Arrays {
        inputs: Option<String>,
        targets: Option<String>,
    },
    Libsvm {
        first_index: usize,
    },
    /// A table in any format.
    Csv {
        target: String,
        /// In the order of their features.
        columns: Vec<Column>,
        /// As the training file showed it, for files whose own numbers leave it open.
        decimal: Option<Decimal>,
        /// With no header, the file's number of columns. They are then named by their positions.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        width: Option<usize>,
    },
}

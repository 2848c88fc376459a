//! Using a trained model: scoring it again, predicting with it, and continuing a prompt.

mod generation;
mod predictions;
mod trained;

pub(crate) use self::generation::Generation;
pub(crate) use self::predictions::{Prediction, Predictions, Scores};
pub(crate) use self::trained::Trained;

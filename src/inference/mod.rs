//! Using a trained model: scoring it again, predicting with it, continuing a prompt, and exporting it.

mod export;
mod formats;
mod generation;
mod predictions;
mod trained;

pub(crate) use self::formats::Format;
pub(crate) use self::generation::Generation;
pub(crate) use self::predictions::Scores;
pub(crate) use self::trained::Trained;

//! Text, for predicting each byte from those before it.

use std::io::Read;

use anyhow::{Context, Result, ensure};
use liblzma::read::XzDecoder;

use crate::data::formats::plain_text;
use crate::data::prepare::overview::Overview;
use crate::data::prepare::selection::Selection;
use crate::data::{Dataset, Samples, Text};
use crate::yaml::number::{fraction, positive, size};
use crate::yaml::options;
use crate::yaml::path::SpecPath;

/// `assets/README.md` has its source.
const PARADISE_LOST: &[u8] = include_bytes!("../../../assets/paradise_lost.txt.xz");

options! {
    pub(crate) struct TextOptions {
        /// The file, plain or compressed; a named set needs none
        pub path: Option<SpecPath>;
        /// The bytes in a sample
        context: usize = 128, "size";
        /// Start each training sample at a random byte, and not always at the same one
        augment: bool;
        /// A test file
        test_path: Option<SpecPath>;
        /// Without a test file, the fraction at the end to test on; if unset, 0.1
        test: Option<f64>, "fraction";
        /// The fraction at the end of the training text to hold out
        validation: f64, "fraction";
        /// Use only the first so many training samples
        train_limit: Option<usize>, "positive";
        /// Use only the first so many test samples
        test_limit: Option<usize>, "positive";
    }
}

impl TextOptions {
    /// With no path, it is the built-in text.
    pub fn load(&self) -> Result<Dataset> {
        let Self { context, augment, validation, train_limit, test_limit, .. } = *self;
        let read = |path: &SpecPath| plain_text::read(path, context);
        let train = self.path.as_ref().map_or_else(|| built_in(context), read)?;
        let test = self.test_path.as_ref().map(read).transpose()?;
        let source =
            self.path.as_ref().map_or("the text".into(), |path| path.display().to_string());
        let cut = format!("{source}, in samples of data.context, which is {context} bytes");
        let part = self.test.unwrap_or(if test.is_none() { 0.1 } else { 0.0 });
        let selection =
            Selection { train_limit, test_limit, test: part, validation, ..Selection::default() };
        let splits = selection.apply(train, test).context(cut)?;
        let overview = self.path.as_ref().map(|path| {
            let start = String::from_utf8_lossy(&splits.train.bytes[..context.min(80)]);
            let details = vec![format!("it starts with {}", crate::io::message::quote(&start))];
            Overview { details, ..Overview::of(path, "text") }
        });
        Ok(Dataset { overview, ..Dataset::of_text(splits, augment) })
    }
}

fn built_in(context: usize) -> Result<Text> {
    let mut text = Text { bytes: Vec::new(), context };
    XzDecoder::new(PARADISE_LOST).read_to_end(&mut text.bytes)?;
    ensure!(text.count() > 0, "data.context is longer than the whole text. Lower it");
    Ok(text)
}

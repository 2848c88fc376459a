//! Any text file, as the bytes of its UTF-8.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::input;
use crate::data::{Samples, Text};
use crate::io::failure::cannot_read;
use crate::io::{console, text};

pub(crate) fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let mut decoded = text::decode(input::open(path)?).with_context(cannot_read(path))?;
    input::read_up_to(&mut decoded, u64::MAX, path)
}

pub(crate) fn read(path: &Path, context: usize) -> Result<Text> {
    let (text, shown) = (Text { bytes: read_bytes(path)?, context }, path.display());
    ensure!(
        text.count() > 0,
        "{shown} has {} bytes, and a sample takes data.context, which is {context}, and one more. \
         Give a longer text",
        text.bytes.len()
    );
    if let Some(at) = memchr::memchr(0, &text.bytes) {
        console::alert(format!(
            "warning: {shown}: byte {at} is zero, so this may not be text. Its bytes are used as \
             they are"
        ));
    }
    Ok(text)
}

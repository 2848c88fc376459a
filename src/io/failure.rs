//! Sorts errors into the user's input and everything else, and keeps panics from reaching users.

use std::fmt::Display;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use anyhow::{Result, anyhow};

/// An error that lies in the spec, the data or the arguments.
#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
pub(crate) struct BadInput(anyhow::Error);

/// An error that lies with the machine or the network, even though it arose while reading input.
#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
pub(crate) struct Outage(pub anyhow::Error);

pub(crate) fn blame_input(error: anyhow::Error) -> anyhow::Error {
    if error.is::<Outage>() || error.is::<BadInput>() { error } else { BadInput(error).into() }
}

/// For `with_context` on anything that reads `path`.
pub(crate) fn cannot_read(path: &Path) -> impl Fn() -> String + Copy {
    move || format!("cannot read {}", path.display())
}

/// For `map_err` on anything that writes to `path`.
pub(crate) fn cannot_write(path: &Path) -> impl Fn(io::Error) -> anyhow::Error {
    move |error| {
        let fix = match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => "Free some space",
            io::ErrorKind::FileTooLarge => "Raise the limit on file size",
            _ => "Check that the folder can be written to",
        };
        Outage(anyhow!("cannot write {}: {error}. {fix}", path.display())).into()
    }
}

/// Runs `work`, turning a panic into an error. tch panics on every libtorch error, and its
/// fallible twins would bury the formulas in `?`.
pub fn catch_panics<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        let text = text.or_else(|| payload.downcast_ref::<&str>().copied());
        Err(anyhow!(explain_panic(text.unwrap_or("unknown cause"))))
    })
}

/// Runs another crate's decoder, for which a panic is one more way to refuse a damaged file.
pub(crate) fn decoding<T, E: Display>(decode: impl FnOnce() -> Result<T, E>) -> Result<T, String> {
    match catch_unwind(AssertUnwindSafe(decode)) {
        Ok(decoded) => decoded.map_err(|error| error.to_string()),
        Err(_) => Err("its parts don't fit together".into()),
    }
}

/// What [`catch_panics`] makes of a failed allocation.
pub const OUT_OF_MEMORY: &str =
    "out of memory. Lower micro_batch, or use a smaller model or data.train_limit";

fn explain_panic(text: &str) -> String {
    let Some((_, quoted)) = text.split_once("Torch(\"") else {
        return format!("internal error, please report it: {text}");
    };
    // The message is in Rust's debug quoting, and the C++ backtrace follows its first line.
    let first_line = quoted.split("\\n").next().unwrap_or(quoted);
    let message = first_line.trim_end_matches("\")").replace("\\\"", "\"");
    let signs = ["allocate memory", "out of memory", "bad_alloc", "could not create a primitive"];
    match signs.iter().any(|sign| message.contains(sign)) {
        true => OUT_OF_MEMORY.into(),
        false => format!("libtorch failed: {message}"),
    }
}

#[cfg(test)]
mod tests {
    use tch::{Device, Kind, Tensor};

    use super::*;

    #[test]
    fn a_libtorch_error_is_one_line_without_a_backtrace() {
        let (short, long) = (Tensor::from_slice(&[1.0]), Tensor::from_slice(&[1.0, 2.0]));
        let message = catch_panics(|| Ok(short.dot(&long))).unwrap_err().to_string();
        assert!(message.starts_with("libtorch failed: inconsistent tensor size"), "{message}");
        assert!(!message.contains("frame #") && !message.contains('\n'), "{message}");
    }

    #[test]
    fn a_failed_allocation_says_what_to_lower() {
        let huge = || Ok(Tensor::empty([1 << 60], (Kind::Uint8, Device::Cpu)));
        assert_eq!(catch_panics(huge).unwrap_err().to_string(), OUT_OF_MEMORY);
    }
}

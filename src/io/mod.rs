//! Input and output: files, the terminal, the environment, and errors on their way to the user.

pub(crate) mod console;
pub(crate) mod environment;
pub(crate) mod failure;
#[cfg(feature = "harness")]
pub(crate) mod lock;
#[cfg(feature = "harness")]
pub(crate) mod long_work;
pub(crate) mod message;
#[cfg(feature = "harness")]
pub(crate) mod own_file;
#[cfg(feature = "harness")]
pub(crate) mod signals;
#[cfg(feature = "harness")]
pub(crate) mod spreadsheet;
pub(crate) mod state;
pub(crate) mod text;

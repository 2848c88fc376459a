//! Taking turns with other processes.

use std::fs::{File, TryLockError};

use super::console;

/// Waits for the `file`'s lock, and says so if another process has it for `doing` something. It is
/// false on a file system with no locks.
pub(crate) fn wait_for(file: &File, doing: &str) -> bool {
    if let Err(TryLockError::WouldBlock) = file.try_lock() {
        console::note(format!("waiting for the process that is {doing}"));
    }
    file.lock().is_ok()
}

//! Turns SIGINT and SIGTERM into a request to stop.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

use anyhow::Result;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::{SigId, flag, low_level};

/// The signal received, or 0.
static RECEIVED: LazyLock<Arc<AtomicUsize>> = LazyLock::new(Arc::default);

/// Work was given up because of this signal.
#[derive(Debug, thiserror::Error)]
#[error("stopped by signal {0}")]
pub(crate) struct Interrupted(pub i32);

/// While one lives, the signals only set [`received`].
pub(crate) struct Signals(Vec<SigId>);

impl Signals {
    /// A second signal changes nothing: schedulers and `timeout` often send two at once.
    pub fn start() -> Result<Self> {
        let register = |signal| flag::register_usize(signal, RECEIVED.clone(), signal as usize);
        Ok(Self(vec![register(SIGINT)?, register(SIGTERM)?]))
    }
}

impl Drop for Signals {
    fn drop(&mut self) {
        self.0.drain(..).for_each(|handler| _ = low_level::unregister(handler));
        RECEIVED.store(0, Ordering::Relaxed);
    }
}

pub(crate) fn received() -> Option<i32> {
    Some(RECEIVED.load(Ordering::Relaxed) as i32).filter(|&signal| signal != 0)
}

/// Sets an interruption apart from other errors.
pub(crate) fn catch<T>(result: Result<T>) -> Result<Result<T, Interrupted>> {
    result.map(Ok).or_else(|error| error.downcast().map(Err))
}

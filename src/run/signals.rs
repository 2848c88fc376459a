//! Turns SIGINT and SIGTERM into a request to stop after the current step.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::Result;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::{SigId, flag, low_level};

pub(crate) struct Signals {
    /// The signal received, or 0.
    received: Arc<AtomicUsize>,
    handlers: Vec<SigId>,
}

impl Signals {
    /// A second signal changes nothing: schedulers and `timeout` often send two at once.
    pub fn start() -> Result<Self> {
        let received = Arc::new(AtomicUsize::new(0));
        let register = |signal| flag::register_usize(signal, received.clone(), signal as usize);
        let handlers = vec![register(SIGINT)?, register(SIGTERM)?];
        Ok(Self { received, handlers })
    }

    pub fn signal(&self) -> Option<i32> {
        Some(self.received.load(Ordering::Relaxed) as i32).filter(|&signal| signal != 0)
    }
}

impl Drop for Signals {
    fn drop(&mut self) {
        self.handlers.drain(..).for_each(|handler| _ = low_level::unregister(handler));
    }
}

//! Settings for the whole process, which only a program's `main` may make.

pub(super) fn prepare() {
    // `catch_panics` reports the message instead, as one plain line.
    if std::env::var_os("AUTOSTEP_DEBUG").is_none() {
        std::panic::set_hook(Box::new(|_| {}));
    }
    // A file over the size limit becomes a failed write, which can be reported, and not a kill.
    #[cfg(unix)]
    let _ = signal_hook::flag::register(libc::SIGXFSZ, std::sync::Arc::default());
    crate::device::memory::keep_freed();
    crate::device::threads::match_openmp();
}

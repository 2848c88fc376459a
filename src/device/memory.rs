//! Whether the system's allocator keeps the memory that is freed.

use std::sync::atomic::{AtomicBool, Ordering};

static IS_KEEPING: AtomicBool = AtomicBool::new(false);

/// Every step frees and allocates the same large buffers. By default glibc hands each back to the
/// kernel, and the next step pays to fault it in again. Only a program's `main` may change that.
pub(crate) fn keep_freed() {
    IS_KEEPING.store(true, Ordering::Relaxed);
    set_keeping(true);
}

/// For work whose buffers grow, and are then done with. Kept, each size that they pass through
/// would add to the peak.
pub(crate) fn without_keeping<T>(work: impl FnOnce() -> T) -> T {
    if !IS_KEEPING.load(Ordering::Relaxed) {
        return work();
    }
    set_keeping(false);
    let result = work();
    set_keeping(true);
    result
}

#[cfg_attr(not(all(target_os = "linux", target_env = "gnu")), expect(unused_variables))]
fn set_keeping(keeps: bool) {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: mallopt takes no pointers, and only sets the allocator's thresholds.
    unsafe {
        // The others are glibc's defaults.
        libc::mallopt(libc::M_MMAP_MAX, if keeps { 0 } else { 65_536 });
        libc::mallopt(libc::M_TRIM_THRESHOLD, if keeps { -1 } else { 128 << 10 });
    }
}

//! Guards against a race and a deadlock in the MKL that libtorch is built with.

use std::ffi::c_int;
use std::sync::{LazyLock, Once};

use tch::{Device, Kind, Tensor};

/// MKL picks the code for each of these functions at its first call. If two threads make that call
/// together, one may get a less exact version, and the run is no longer repeatable. So the first
/// calls are made here, on one thread.
pub(crate) fn warm_up() {
    type T = Tensor;
    #[rustfmt::skip]
    const FUNCTIONS: [fn(&Tensor) -> Tensor; 16] = [
        T::acos, T::asin, T::atan, T::cos, T::erf, T::erfc, T::erfinv, T::exp,
        T::log, T::log10, T::log2, T::sin, T::sqrt, T::tan, T::tanh, T::trunc,
    ];
    static DONE: Once = Once::new();
    DONE.call_once(|| {
        for kind in [Kind::Float, Kind::Double] {
            let half = Tensor::full([2], 0.5, (kind, Device::Cpu));
            FUNCTIONS.iter().for_each(|function| _ = function(&half));
        }
    });
}

/// Sets this thread's own count of MKL's threads, and gives the last.
static SET_LOCAL_THREADS: LazyLock<Option<extern "C" fn(c_int) -> c_int>> = LazyLock::new(|| {
    #[cfg(unix)]
    // SAFETY: this is its signature in mkl_service.h, and libtorch stays loaded.
    return unsafe {
        Some(*libloading::os::unix::Library::this().get(b"MKL_Set_Num_Threads_Local").ok()?)
    };
    #[cfg(not(unix))]
    None
});

/// Whether [`on_this_thread`] works. If not, a factorisation inside a job may wait for ever for a
/// second thread.
pub(crate) fn can_keep_to_a_thread() -> bool {
    SET_LOCAL_THREADS.is_some()
}

/// The `work` must not panic.
pub(super) fn on_this_thread<T>(work: impl FnOnce() -> T) -> T {
    let Some(set) = *SET_LOCAL_THREADS else { return work() };
    // libtorch sets a thread's count when it first asks for it, which would undo ours.
    tch::get_num_threads();
    let before = set(1);
    let outcome = work();
    set(before);
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_threads_first_call_of_libtorch_leaves_mkl_on_that_thread() {
        let Some(set) = *SET_LOCAL_THREADS else { return };
        // Only then does libtorch give a new thread a count of its own.
        tch::set_num_threads(tch::get_num_threads());
        let count_in_a_job = || {
            on_this_thread(|| {
                tch::get_num_threads();
                set(1)
            })
        };
        assert_eq!(std::thread::scope(|scope| scope.spawn(count_in_a_job).join()).unwrap(), 1);
    }
}

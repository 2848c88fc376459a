//! The OpenMP runtime that libtorch has loaded.

use std::ffi::{c_int, c_uint, c_void};
use std::sync::LazyLock;

type Work<'a> = &'a (dyn Fn() + Sync);

pub(super) struct OpenMp {
    /// Calls the function with the pointer on each of so many threads, and waits for them all.
    parallel: unsafe extern "C" fn(extern "C" fn(*mut c_void), *mut c_void, c_uint, c_uint),
    pub get_thread_num: extern "C" fn() -> c_int,
    pub in_parallel: extern "C" fn() -> c_int,
    pub get_num_procs: extern "C" fn() -> c_int,
    pub get_proc_bind: extern "C" fn() -> c_int,
    pub set_dynamic: extern "C" fn(c_int),
    get_thread_limit: extern "C" fn() -> c_int,
    get_max_active_levels: extern "C" fn() -> c_int,
}

pub(super) fn runtime() -> Option<&'static OpenMp> {
    static RUNTIME: LazyLock<Option<OpenMp>> = LazyLock::new(find);
    RUNTIME.as_ref()
}

#[cfg(unix)]
fn find() -> Option<OpenMp> {
    let process = libloading::os::unix::Library::this();
    // SAFETY: these are the signatures of GCC's OpenMP ABI, and libtorch keeps the library loaded.
    unsafe {
        Some(OpenMp {
            parallel: *process.get(b"GOMP_parallel").ok()?,
            get_thread_num: *process.get(b"omp_get_thread_num").ok()?,
            in_parallel: *process.get(b"omp_in_parallel").ok()?,
            get_num_procs: *process.get(b"omp_get_num_procs").ok()?,
            get_proc_bind: *process.get(b"omp_get_proc_bind").ok()?,
            set_dynamic: *process.get(b"omp_set_dynamic").ok()?,
            get_thread_limit: *process.get(b"omp_get_thread_limit").ok()?,
            get_max_active_levels: *process.get(b"omp_get_max_active_levels").ok()?,
        })
    }
}

#[cfg(not(unix))]
fn find() -> Option<OpenMp> {
    None
}

impl OpenMp {
    pub fn on_each_thread(&self, threads: usize, mut work: Work) {
        extern "C" fn call(work: *mut c_void) {
            // SAFETY: this is the pointer passed below.
            unsafe { (*work.cast::<Work>())() }
        }
        // SAFETY: `work` is Sync, and outlives the call, which returns when every thread is done.
        unsafe { (self.parallel)(call, (&raw mut work).cast(), threads as c_uint, 0) }
    }

    /// The most threads that a team can get, and the variable that says so.
    pub fn team_limit(&self) -> (usize, &'static str) {
        match (self.get_max_active_levels)() {
            0 => (1, "OMP_MAX_ACTIVE_LEVELS"),
            _ => ((self.get_thread_limit)().max(1) as usize, "OMP_THREAD_LIMIT"),
        }
    }
}

//! Runs jobs on libtorch's own OpenMP threads. Those spin between its operations, so a second
//! pool, such as rayon's, would fight them for the cores. Where there is no OpenMP, jobs run in
//! turn. A libtorch operation inside a job stays on that job's thread.

use std::collections::VecDeque;
use std::ffi::{c_int, c_uint, c_void};
use std::panic::{self, AssertUnwindSafe};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

type Work<'a> = &'a (dyn Fn() + Sync);

struct OpenMp {
    /// Calls the function with the pointer on each of so many threads, and waits for them all.
    parallel: unsafe extern "C" fn(extern "C" fn(*mut c_void), *mut c_void, c_uint, c_uint),
    thread_index: extern "C" fn() -> c_int,
}

static OPEN_MP: LazyLock<Option<OpenMp>> = LazyLock::new(find_open_mp);

#[cfg(unix)]
fn find_open_mp() -> Option<OpenMp> {
    let process = libloading::os::unix::Library::this();
    // SAFETY: these are the signatures of GCC's OpenMP ABI, and libtorch keeps the library loaded.
    unsafe {
        Some(OpenMp {
            parallel: *process.get(b"GOMP_parallel").ok()?,
            thread_index: *process.get(b"omp_get_thread_num").ok()?,
        })
    }
}

#[cfg(not(unix))]
fn find_open_mp() -> Option<OpenMp> {
    None
}

impl OpenMp {
    fn on_each_thread(&self, threads: usize, mut work: Work) {
        extern "C" fn call(work: *mut c_void) {
            // SAFETY: this is the pointer passed below.
            unsafe { (*work.cast::<Work>())() }
        }
        // SAFETY: `work` is Sync, and outlives the call, which returns when every thread is done.
        unsafe { (self.parallel)(call, (&raw mut work).cast(), threads as c_uint, 0) }
    }
}

#[cfg(target_arch = "x86_64")]
pub(super) fn are_available() -> bool {
    OPEN_MP.is_some()
}

pub(crate) fn count() -> usize {
    tch::get_num_threads().max(1) as usize
}

fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Keeps two threads' queues out of one cache line.
#[repr(align(128))]
struct Queue<J>(Mutex<VecDeque<J>>);

pub(crate) fn for_each<J: Send>(jobs: impl IntoIterator<Item = J>, work: impl Fn(J) + Sync) {
    let jobs = Vec::from_iter(jobs);
    let (total, threads) = (jobs.len(), count());
    let Some(open_mp) = OPEN_MP.as_ref().filter(|_| total > 1 && threads > 1) else {
        return jobs.into_iter().for_each(work);
    };
    // A thread starts on the same share each time, which its cache may still hold, and then helps
    // the others from the far end of theirs.
    let mut jobs = jobs.into_iter();
    let queues = Vec::from_iter((0..threads).map(|thread| {
        let share = total * (thread + 1) / threads - total * thread / threads;
        Queue(Mutex::new(jobs.by_ref().take(share).collect()))
    }));
    let failure = Mutex::new(None);
    open_mp.on_each_thread(threads, &|| {
        let own = (open_mp.thread_index)() as usize;
        let next = |ahead: usize| {
            let mut queue = lock(&queues[(own + ahead) % threads].0);
            if ahead == 0 { queue.pop_front() } else { queue.pop_back() }
        };
        let jobs = (0..threads).flat_map(|ahead| std::iter::from_fn(move || next(ahead)));
        if let Err(cause) = panic::catch_unwind(AssertUnwindSafe(|| jobs.for_each(&work))) {
            *lock(&failure) = Some(cause);
        }
    });
    if let Some(cause) = lock(&failure).take() {
        panic::resume_unwind(cause);
    }
}

/// The results are in the jobs' order, so a sum of them doesn't depend on which thread ran what.
pub(crate) fn map<J: Send, R: Send>(
    jobs: impl IntoIterator<Item = J>,
    work: impl Fn(J) -> R + Sync,
) -> Vec<R> {
    let jobs = Vec::from_iter(jobs);
    let mut results = Vec::from_iter(jobs.iter().map(|_| None));
    for_each(jobs.into_iter().zip(&mut results), |(job, result)| *result = Some(work(job)));
    results.into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_job_runs_once_and_results_keep_their_order() {
        for jobs in [0, 1, 2, 7, 100] {
            assert_eq!(map(0..jobs, |job| job * job), Vec::from_iter((0..jobs).map(|j| j * j)));
        }
        let nested = map(0..4, |outer| map(0..5, |inner| outer * inner).iter().sum::<i32>());
        assert_eq!(nested, [0, 10, 20, 30]);
    }

    #[test]
    fn a_panic_in_a_job_reaches_the_caller() {
        let outcome = panic::catch_unwind(|| for_each(0..8, |job| assert_ne!(job, 7)));
        assert!(outcome.is_err());
    }
}

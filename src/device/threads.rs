//! Runs jobs on libtorch's own OpenMP threads. Those spin between its operations, so a second
//! pool, such as rayon's, would fight them for the cores. Where there is no OpenMP, jobs run in
//! turn. A libtorch operation inside a job stays on that job's thread.

use std::collections::VecDeque;
use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::{contention, mkl, openmp};
use crate::io::console;

pub(crate) fn count() -> usize {
    tch::get_num_threads().max(1) as usize
}

/// Those that jobs from here would get: within a job, only its own.
pub(crate) fn available() -> usize {
    match openmp::runtime() {
        Some(open_mp) if (open_mp.in_parallel)() == 0 => count(),
        _ => 1,
    }
}

pub(crate) fn has_openmp() -> bool {
    openmp::runtime().is_some()
}

/// The cores that this process may use.
pub(crate) fn cores() -> usize {
    match openmp::runtime() {
        // Under OMP_PROC_BIND the runtime has already tied this thread to one of them.
        Some(open_mp) if (open_mp.get_proc_bind)() != 0 => {
            (open_mp.get_num_procs)().max(1) as usize
        }
        _ => std::thread::available_parallelism().map_or(1, usize::from),
    }
}

/// libtorch's own choice, which honours OMP_NUM_THREADS, within the cores.
pub(crate) fn default_count() -> usize {
    cores().min(count())
}

/// Sees to it that libtorch gets as many threads as it counts on. With fewer, its convolutions wait
/// for ever for the missing ones, or leave their share undone.
pub(crate) fn match_openmp() {
    let Some(open_mp) = openmp::runtime() else { return };
    // OMP_DYNAMIC allows smaller teams under load, and doesn't require them.
    (open_mp.set_dynamic)(0);
    let (limit, _) = open_mp.team_limit();
    if count() > limit {
        tch::set_num_threads(limit as i32);
    }
}

/// Computes on `wanted` threads, or on as many as the user's OpenMP settings allow, and says how many.
pub(crate) fn set_count(wanted: usize) -> usize {
    let mut threads = wanted;
    if let Some((limit, variable)) = openmp::runtime().map(|open_mp| open_mp.team_limit())
        && limit < wanted
    {
        console::note(format!("note: {variable} lowers threads from {wanted} to {limit}"));
        threads = limit;
    }
    tch::set_num_threads(threads as i32);
    contention::watch(threads);
    mkl::warm_up();
    threads
}

/// `0..length` in steps.
#[inline(always)]
pub(crate) fn spans(length: usize, step: usize) -> impl Iterator<Item = Range<usize>> {
    (0..length).step_by(step).map(move |start| start..length.min(start + step))
}

fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Keeps two threads' queues out of one cache line.
#[repr(align(128))]
struct Queue<J>(Mutex<VecDeque<J>>);

pub(crate) fn for_each<J: Send>(jobs: impl IntoIterator<Item = J>, work: impl Fn(J) + Sync) {
    let jobs = Vec::from_iter(jobs);
    let total = jobs.len();
    let threads = if total > 1 { available() } else { 1 };
    let Some(open_mp) = openmp::runtime().filter(|_| threads > 1) else {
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
        let own = (open_mp.get_thread_num)() as usize;
        let next = |ahead: usize| {
            let mut queue = lock(&queues[(own + ahead) % threads].0);
            if ahead == 0 { queue.pop_front() } else { queue.pop_back() }
        };
        let jobs = (0..threads).flat_map(|ahead| std::iter::from_fn(move || next(ahead)));
        let run = || panic::catch_unwind(AssertUnwindSafe(|| jobs.for_each(&work)));
        if let Err(cause) = mkl::on_this_thread(run) {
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
    fn a_factorisation_in_a_job_ends() {
        let matrix =
            || tch::Tensor::arange(512 * 32, tch::kind::FLOAT_CPU).square().sin().view([512, 32]);
        let jobs = if mkl::can_keep_to_a_thread() { 4 } else { 1 };
        for found in map(0..jobs, |_| matrix().geqrf().0) {
            assert!(found.allclose(&matrix().geqrf().0, 1e-4, 1e-4, false));
        }
    }

    #[test]
    fn a_panic_in_a_job_reaches_the_caller() {
        let outcome = panic::catch_unwind(|| for_each(0..8, |job| assert_ne!(job, 7)));
        assert!(outcome.is_err());
    }
}

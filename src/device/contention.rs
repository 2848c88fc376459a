//! Has idle OpenMP threads sleep while other programs want the cores, and spin while none does.
//!
//! Spinning makes a lone run up to half again as fast. Beside another busy program it makes both
//! many times slower, since a spinner holds the core that the thread it waits for needs. No fixed
//! `GOMP_SPINCOUNT` suits both cases, and libgomp reads that only once, before `main`. But its
//! manual promises a spin of just 100 rounds while a process has more OpenMP threads than CPUs. So
//! parked threads are the switch. They take no work, and so no result depends on them.

use std::collections::HashMap;
use std::ffi::OsString;
use std::sync::{Once, RwLock};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use super::openmp::{self, OpenMp};
use crate::io::environment;

/// The time between checks, for every so many threads that there are to check.
const WINDOW: Duration = Duration::from_millis(20);
const THREADS_A_WINDOW: usize = 8;
/// A thread that waits for a core for this share of a window shows contention.
const CONTENDED_SHARE: f64 = 0.25;
/// How long spins stay short before long ones are tried again. It doubles while contention lasts,
/// so that neither a passing disturbance nor the trials cost much.
const HOLD: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(3200)];
/// What libgomp's threads usually get.
const STACK_BYTES: usize = 8 << 20;

/// Starts watching for the rest of the process's life, unless the user has chosen how to wait.
pub(super) fn watch(threads: usize) {
    static STARTED: Once = Once::new();
    let is_chosen =
        ["OMP_WAIT_POLICY", "GOMP_SPINCOUNT"].map(environment::variable) != [None, None];
    let Some(open_mp) = openmp::runtime().filter(|_| threads > 1 && !is_chosen) else { return };
    let window = WINDOW * threads.div_ceil(THREADS_A_WINDOW) as u32;
    // Without Linux's /proc, or with no thread to spare, the run merely spins as it would have.
    let watcher = thread::Builder::new().name("contention".into());
    STARTED.call_once(|| _ = watcher.spawn(move || keep_watch(open_mp, window)));
}

fn keep_watch(open_mp: &OpenMp, window: Duration) -> io::Result<()> {
    let mut hold = HOLD[0];
    let mut before = Waits::read()?;
    loop {
        thread::sleep(window);
        let now = Waits::read()?;
        if now.longest_share_since(&before) < CONTENDED_SHARE {
            (before, hold) = (now, HOLD[0].max(hold / 2));
            continue;
        }
        shorten_spins(open_mp, hold)?;
        (before, hold) = (Waits::read()?, HOLD[1].min(2 * hold));
    }
}

/// The nanoseconds that each of the process's other threads has been ready to run without a core.
struct Waits {
    by_thread: HashMap<OsString, u64>,
    time: Instant,
}

impl Waits {
    fn read() -> io::Result<Self> {
        let own = fs::read_link("/proc/thread-self")?;
        let wait = |task: fs::DirEntry| {
            let fields = fs::read_to_string(task.path().join("schedstat")).ok()?;
            Some((task.file_name(), fields.split(' ').nth(1)?.parse().ok()?))
        };
        let others = fs::read_dir("/proc/self/task")?.flatten();
        let others = others.filter(|task| !own.ends_with(task.file_name()));
        Ok(Self { by_thread: others.filter_map(wait).collect(), time: Instant::now() })
    }

    fn longest_share_since(&self, before: &Self) -> f64 {
        let added = |(id, wait): (_, &u64)| wait.checked_sub(*before.by_thread.get(id)?);
        let longest = self.by_thread.iter().filter_map(added).max().unwrap_or(0);
        Duration::from_nanos(longest).div_duration_f64(self.time - before.time)
    }
}

/// Keeps as many OpenMP threads parked as there are CPUs. A team lasts as long as its leader.
fn shorten_spins(open_mp: &OpenMp, duration: Duration) -> io::Result<()> {
    let cpus = (open_mp.get_num_procs)().max(1) as usize;
    // A team's leader doesn't count.
    let members = cpus.min(open_mp.team_limit().0 - 1).max(1);
    let teams = cpus.div_ceil(members);
    // libgomp ends the process if it can't have a thread, so first find out whether it could.
    park(teams * (members + 1), Duration::ZERO, || {})?;
    park(teams, duration, || {
        (open_mp.set_dynamic)(0);
        open_mp.on_each_thread(members + 1, &|| {});
    })
}

/// Starts threads that each call `first`, and ends them after `duration`.
fn park(count: usize, duration: Duration, first: impl Fn() + Sync) -> io::Result<()> {
    let gate = RwLock::new(());
    thread::scope(|scope| {
        let (closed, mut parked) = (gate.write(), Vec::new());
        for _ in 0..count {
            let builder = thread::Builder::new().name("parked".into()).stack_size(STACK_BYTES);
            parked.push(builder.spawn_scoped(scope, || {
                first();
                drop(gate.read());
            })?);
        }
        thread::sleep(duration);
        drop(closed);
        // Unlike the scope's own wait, a join lasts until the thread's team is gone too.
        parked.into_iter().for_each(|thread| _ = thread.join());
        Ok(())
    })
}

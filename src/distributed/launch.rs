//! What the launcher did: how many ranks it started, and where it put them.

use std::{env, fmt, fs};

use anyhow::{Result, anyhow};
use xxhash_rust::xxh3::xxh3_64;

use crate::io::environment;
use crate::io::failure::blame_input;

/// Open MPI's, MPICH's, MVAPICH's and Slurm's. The first that is set counts, since `mpirun` may run
/// inside a Slurm step.
const SIZE_VARIABLES: [&str; 4] =
    ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"];
pub(super) const TO_RUN_ALONE: &str =
    "If each process is meant to work on its own, set AUTOSTEP_ALONE=1";

pub(super) struct Launch {
    variable: &'static str,
    pub count: usize,
}

impl fmt::Display for Launch {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "train was launched as {} ranks (says {})", self.count, self.variable)
    }
}

/// `None` unless there are several ranks.
pub(super) fn detect() -> Option<Launch> {
    let read =
        |variable| Some(Launch { variable, count: env::var(variable).ok()?.trim().parse().ok()? });
    let is_alone = environment::variable("AUTOSTEP_ALONE").is_some_and(|value| value != "0");
    let in_shell = is_in_slurm_shell();
    let counts = |variable: &&str| !(in_shell && is_from_srun(variable));
    let launch = SIZE_VARIABLES.into_iter().filter(counts).find_map(read);
    launch.filter(|launch| launch.count > 1 && !is_alone)
}

/// MPICH's `mpiexec` sets PMI_SIZE as `srun --mpi=pmi2` does, but with a variable of its own.
fn is_from_srun(variable: &str) -> bool {
    variable.starts_with("SLURM_")
        || (variable == "PMI_SIZE" && env::var_os("MPI_LOCALNRANKS").is_none())
}

/// Whether it was started once from the shell of `srun -n4 --pty bash`, and has merely inherited
/// that step's count of tasks.
fn is_in_slurm_shell() -> bool {
    // An `srun` in that shell passes the port on, but gives its own tasks no terminal.
    let is_shell = |task: String| task != std::process::id().to_string() && !lacks_terminal(&task);
    env::var_os("SLURM_PTY_PORT").is_some() && env::var("SLURM_TASK_PID").ok().is_none_or(is_shell)
}

fn lacks_terminal(process: &str) -> bool {
    // The controlling terminal is the fifth field after the program's name.
    let stat = fs::read_to_string(format!("/proc/{process}/stat")).unwrap_or_default();
    stat.rsplit(')').next().and_then(|fields| fields.split_whitespace().nth(4)) == Some("0")
}

/// For the commands that every rank would only repeat.
pub(crate) fn refuse_several() -> Result<()> {
    detect().map_or(Ok(()), |launch| {
        Err(blame_input(anyhow!(
            "{launch}, but only a training run is shared out. Start this command once. \
             {TO_RUN_ALONE}"
        )))
    })
}

/// This rank's machine, the set of cores that it may use, their number, and any limit of the user's.
pub(super) fn place(host: &str) -> [u64; 4] {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let cores =
        status.lines().find(|line| line.starts_with("Cpus_allowed_list")).unwrap_or_default();
    let count = std::thread::available_parallelism().map_or(1, usize::from);
    let limit = env::var("OMP_NUM_THREADS").ok().and_then(|text| text.parse().ok());
    [xxh3_64(host.as_bytes()), xxh3_64(cores.as_bytes()), count as u64, limit.unwrap_or(u64::MAX)]
}

/// A rank's part of its machine.
#[derive(Clone, Copy)]
pub(crate) struct Placement {
    /// Its number among the ranks on that machine.
    pub local_rank: usize,
    /// The same on every rank, since libtorch's rounding depends on it.
    pub threads: usize,
}

impl Placement {
    pub(super) fn of(rank: usize, places: &[[u64; 4]]) -> Self {
        let local_rank = places[..rank].iter().filter(|place| place[0] == places[rank][0]).count();
        // A launcher may bind each rank to cores of its own, or several to one socket, or none.
        let threads = |place: &[u64; 4]| {
            let sharers = places.iter().filter(|other| other[..2] == place[..2]).count() as u64;
            (place[2] / sharers).min(place[3]).max(1)
        };
        Self { local_rank, threads: places.iter().map(threads).min().unwrap_or(1) as usize }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn ranks_share_out_the_cores_that_they_have_in_common() {
        let placed = |rank, places: &[_]| {
            let placement = super::Placement::of(rank, places);
            (placement.local_rank, placement.threads)
        };
        let place = |host, set, cores| [host, set, cores, u64::MAX];
        let unbound = [place(1, 0, 16), place(2, 0, 16), place(1, 0, 16), place(2, 0, 16)];
        assert_eq!(
            [0, 1, 2, 3].map(|rank| placed(rank, &unbound)),
            [(0, 8), (0, 8), (1, 8), (1, 8)]
        );
        assert_eq!(placed(1, &[place(1, 5, 4), place(1, 6, 4)]), (1, 4));
        assert_eq!(placed(0, &[place(1, 0, 64), place(2, 0, 6)]), (0, 6));
        assert_eq!(placed(2, &[place(1, 0, 2); 3]), (2, 1));
        assert_eq!(placed(0, &[[1, 0, 16, 3]; 2]), (0, 3));
    }
}

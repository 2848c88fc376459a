//! Runs a sweep's members as child processes, so that no run's failure can touch another.

use std::collections::VecDeque;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::Value as Json;
use tch::{Cuda, Device};

use super::member::Member;
use crate::device::{DeviceChoice, threads};
use crate::io::console;
use crate::io::signals::{self, Signals};
use crate::run::folder;

const BETWEEN_CHECKS: Duration = Duration::from_millis(20);
/// What a folder's earlier spec may differ in, and must be brought up to date in.
const REFRESHED_KEYS: [&str; 5] = ["data", "stop", "log", "checkpoint", "micro_batch"];

#[derive(Default)]
pub(crate) struct Outcome {
    /// The runs that ended in an error, or were stopped from outside.
    pub failed: Vec<String>,
    pub signal: Option<i32>,
}

/// A place for one run at a time, with its share of the machine.
#[derive(Clone, Copy)]
struct Slot {
    index: usize,
    count: usize,
    cores: usize,
}

impl Slot {
    /// The same in every slot, since a run's rounding depends on it.
    fn threads(self) -> usize {
        (self.cores / self.count).max(1)
    }

    /// Slots take the GPUs in turn, unless the spec names one past the first.
    fn device(self, choice: DeviceChoice, gpus: usize) -> DeviceChoice {
        match choice {
            DeviceChoice::Auto | DeviceChoice::Fixed(Device::Cuda(0)) if gpus > 1 => {
                DeviceChoice::Fixed(Device::Cuda(self.index % gpus))
            }
            _ => choice,
        }
    }
}

/// The children that are running. None outlives it.
struct Running<'a>(Vec<Option<(&'a Member, Child)>>);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.iter().flatten().for_each(|(_, child)| ask_to_stop(child));
        self.0.iter_mut().flatten().for_each(|(_, child)| _ = child.wait());
    }
}

pub(super) fn run_all(members: Vec<&Member>, jobs: usize) -> Result<Outcome> {
    let _signals = Signals::start()?;
    // Children inherit this thread's cores, which under OMP_PROC_BIND are fewer than the process's.
    let inherited = std::thread::available_parallelism().map_or(1, usize::from);
    let (total, cores) = (members.len(), threads::default_count().min(inherited));
    let mut waiting = VecDeque::from(members);
    let mut running = Running((0..jobs).map(|_| None).collect());
    let (mut outcome, mut ended, mut has_noted_wait) = (Outcome::default(), 0, false);
    while ended < total && signals::received().is_none() {
        for (index, place) in running.0.iter_mut().enumerate() {
            if let Some((member, child)) = place {
                let (member, Some(status)) = (*member, child.try_wait()?) else { continue };
                *place = None;
                if signals::received().is_some() {
                    break;
                }
                let summary = member.summary();
                // Another process may have taken the folder between our check and the child's.
                if summary.is_none() && folder::is_in_use(&member.folder) {
                    waiting.push_back(member);
                    continue;
                }
                ended += 1;
                let verdict = verdict(summary.as_ref(), status);
                console::note(format!("[{ended}/{total}] {}: {verdict}", member.name));
                outcome.failed.extend(summary.is_none().then(|| member.name.clone()));
            }
            let Some(member) = waiting.pop_front() else { continue };
            if folder::is_in_use(&member.folder) {
                if !std::mem::replace(&mut has_noted_wait, true) {
                    console::note(format!(
                        "waiting for the process that is running {}",
                        member.name
                    ));
                }
                waiting.push_back(member);
            } else if member.is_done() {
                ended += 1;
            } else {
                match spawn(member, Slot { index, count: jobs, cores }) {
                    Ok(child) => *place = Some((member, child)),
                    Err(_) if folder::is_in_use(&member.folder) => waiting.push_back(member),
                    Err(error) => return Err(error),
                }
            }
        }
        std::thread::sleep(BETWEEN_CHECKS);
    }
    outcome.signal = signals::received();
    Ok(outcome)
}

fn verdict(summary: Option<&Json>, status: ExitStatus) -> String {
    let Some(summary) = summary else { return format!("failed ({status})") };
    format!("{} after {} steps", summary["status"].as_str().unwrap_or_default(), summary["steps"])
}

fn spawn(member: &Member, slot: Slot) -> Result<Child> {
    member.create_folder()?;
    let spec = &member.spec;
    let threads = spec["threads"].as_u64().unwrap_or(slot.threads() as u64);
    let gpus = if spec["model"].is_null() { 0 } else { Cuda::device_count() as usize };
    let mut command = Command::new(std::env::current_exe().context("cannot find this program")?);
    command.arg("--resume").arg(&member.folder).args(["--set", &format!("threads={threads}")]);
    command.args(["--device", &slot.device(member.device, gpus).to_string()]);
    // A `micro_batch` that is left to the GPU stays what the run began with.
    for key in
        REFRESHED_KEYS.into_iter().filter(|&key| key != "micro_batch" || !spec[key].is_null())
    {
        command.args(["--set", &format!("{key}={}", spec[key])]);
    }
    // The bars of several runs would garble each other.
    if slot.count > 1 || console::is_quiet() {
        command.arg("--quiet");
    }
    stop_with_parent(&mut command);
    command.stdin(Stdio::null()).stdout(Stdio::null()).spawn().context("cannot start a run")
}

/// If the sweep is killed outright, its runs checkpoint and exit instead of running on unseen.
fn stop_with_parent(_command: &mut Command) {
    #[cfg(target_os = "linux")]
    // SAFETY: between fork and exec the closure makes one system call, and allocates nothing.
    unsafe {
        std::os::unix::process::CommandExt::pre_exec(_command, || {
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGTERM);
            Ok(())
        });
    }
}

fn ask_to_stop(_child: &Child) {
    #[cfg(unix)]
    // SAFETY: kill takes no pointers, and the id is still our child's, since we haven't reaped it.
    unsafe {
        libc::kill(_child.id() as libc::pid_t, libc::SIGTERM);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_share_out_the_cores_and_the_gpus() {
        let slot = |index| Slot { index, count: 3, cores: 8 };
        let cuda = |index| DeviceChoice::Fixed(Device::Cuda(index));
        assert_eq!(slot(0).threads(), 2);
        assert_eq!([0, 1, 2].map(|i| slot(i).device(DeviceChoice::Auto, 2)), [0, 1, 0].map(cuda));
        for (choice, gpus) in
            [(cuda(1), 4), (DeviceChoice::Fixed(Device::Cpu), 4), (DeviceChoice::Auto, 0)]
        {
            assert_eq!(slot(2).device(choice, gpus), choice);
        }
    }
}

//! The processes of one run under MPI. Alone, a process is rank 0 of 1, and nothing here waits.
//!
//! All talk begins with one kind of exchange: each rank gives a topic and a few words, and gets
//! everyone's. A rank that fails makes that same exchange with the topic `End`. Whatever the others
//! were waiting for, they learn of it there, so none is left hanging.

mod launch;
#[cfg_attr(not(feature = "mpi"), path = "no_link.rs")]
mod link;

use std::cell::RefCell;

use anyhow::{Result, anyhow, bail, ensure};
use tch::{Device, Kind, Tensor};

pub(crate) use self::launch::refuse_several;
use self::link::Link;
use crate::cpu::values_mut;
use crate::failure::blame_input;

/// A topic, something that all ranks must agree on, and four words of content.
type Message = [u64; 6];

#[derive(Clone, Copy)]
pub(crate) enum Topic {
    Machines,
    Download,
    Setup,
    Numbers,
    Vector,
    Clock,
    Parameters,
    End,
}

/// One of `count` parts of the work.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Share {
    pub rank: usize,
    pub count: usize,
}

impl Share {
    pub const WHOLE: Self = Self { rank: 0, count: 1 };
}

/// A rank's part of its machine.
#[derive(Clone, Copy)]
pub(crate) struct Seat {
    /// Its number among the ranks on that machine.
    pub local_rank: usize,
    /// The same on every rank, since libtorch's rounding depends on it.
    pub threads: usize,
}

struct World {
    link: Link,
    seat: Option<Seat>,
    /// The exchange in which some rank ended. There is none after it.
    last_words: Option<Vec<Message>>,
}

thread_local! {
    /// Only the main thread talks to other ranks.
    static WORLD: RefCell<Option<World>> = const { RefCell::new(None) };
}

pub(crate) fn share() -> Share {
    WORLD.with_borrow(|world| world.as_ref().map_or(Share::WHOLE, |world| world.link.share()))
}

/// Whether this is rank 0, which alone downloads, writes and prints.
pub(crate) fn is_lead() -> bool {
    share().rank == 0
}

/// `None` for a process on its own.
pub(crate) fn seat() -> Option<Seat> {
    WORLD.with_borrow(|world| world.as_ref()?.seat)
}

/// Joins the other ranks, if a launcher started several.
pub(crate) fn join() -> Result<()> {
    let Some(launch) = launch::detect() else { return Ok(()) };
    let link = Link::open(&launch).map_err(blame_input)?;
    let (Share { rank, count }, place) = (link.share(), launch::place(&link.host()));
    WORLD.set(Some(World { link, seat: None, last_words: None }));
    if count != launch.count {
        return Err(blame_input(anyhow!(
            "{launch}, but MPI joined {count}. Launch with the mpirun of the MPI that train was \
             built with, or with srun --mpi=pmix"
        )));
    }
    let places = exchange(Topic::Machines, 0, place)?;
    let (local_rank, threads) = launch::seat_of(rank, &places);
    WORLD.with_borrow_mut(|world| {
        world.iter_mut().for_each(|world| world.seat = Some(Seat { local_rank, threads }))
    });
    Ok(())
}

/// Every rank's `words`, in the ranks' order. All must give the same `check`.
fn exchange(topic: Topic, check: u64, words: [u64; 4]) -> Result<Vec<[u64; 4]>> {
    WORLD.with_borrow_mut(|world| {
        let Some(world) = world else { return Ok(vec![words]) };
        ensure!(world.last_words.is_none(), "another rank has ended");
        let [a, b, c, d] = words;
        let messages = world.link.gather([topic as u64, check, a, b, c, d]);
        if messages.iter().any(|message| message[0] == Topic::End as u64) {
            world.last_words = Some(messages);
            bail!("another rank has ended");
        }
        match (messages.iter().position(|message| message[..2] != messages[0][..2]), topic) {
            (None, _) => Ok(messages.into_iter().map(|[_, _, words @ ..]| words).collect()),
            (Some(rank), Topic::Setup) => Err(blame_input(anyhow!(
                "rank {rank} has another spec, data, checkpoint or kind of device than rank 0. Give \
                 all ranks the same files, on a shared file system"
            ))),
            (Some(rank), _) => bail!(
                "rank {rank} has fallen out of step with rank 0. Give all ranks the same model of \
                 processor or GPU, and a rule whose steps depend on nothing but the objective"
            ),
        }
    })
}

/// Waits for all ranks, and fails unless they have the same `value`.
pub(crate) fn agree(topic: Topic, value: u64) -> Result<()> {
    exchange(topic, value, [0; 4]).map(drop)
}

/// The largest of each number over the ranks.
pub(crate) fn largest(numbers: [f64; 4]) -> Result<[f64; 4]> {
    combine(Topic::Clock, 0, numbers, f64::max)
}

/// The sum of each number over the ranks. `check` is as for [`agree`].
pub(crate) fn sum(check: u64, numbers: [f64; 4]) -> Result<[f64; 4]> {
    combine(Topic::Numbers, check, numbers, |a, b| a + b)
}

/// In the ranks' order, so that all get the same bits.
fn combine(
    topic: Topic,
    check: u64,
    numbers: [f64; 4],
    join: fn(f64, f64) -> f64,
) -> Result<[f64; 4]> {
    let all = exchange(topic, check, numbers.map(f64::to_bits))?;
    Ok(std::array::from_fn(|at| {
        all.iter().map(|words| f64::from_bits(words[at])).reduce(join).unwrap_or_default()
    }))
}

/// The sum of a vector over the ranks, by way of host memory. It may overwrite the vector.
pub(crate) fn sum_vector(vector: Tensor) -> Result<Tensor> {
    // Whatever can fail comes before the exchange, after which the others count on this rank.
    let mut on_host = vector.to(Device::Cpu).contiguous();
    agree(Topic::Vector, on_host.numel() as u64)?;
    WORLD.with_borrow(|world| match (world, on_host.kind()) {
        (Some(world), Kind::Double) => world.link.sum(values_mut::<f64>(&mut on_host)),
        (Some(world), _) => world.link.sum(values_mut::<f32>(&mut on_host)),
        (None, _) => {}
    });
    Ok(on_host.to(vector.device()))
}

/// Ends this rank's part, and gives the status that all ranks exit with. A rank that has failed
/// gives a `report`, which is called only on the first that did so by itself.
pub(crate) fn leave(status: u8, report: Option<impl FnOnce()>) -> u8 {
    // Its error says only that a rank has ended, which is this one.
    _ = exchange(Topic::End, 0, [status.into(), report.is_some().into(), 0, 0]);
    let Some(World { link, last_words, .. }) = WORLD.take() else {
        report.into_iter().for_each(|report| report());
        return status;
    };
    let last_words = last_words.unwrap_or_default();
    let failure = last_words
        .iter()
        .position(|&[topic, _, _, failed, ..]| topic == Topic::End as u64 && failed == 1);
    if let Some(report) = report.filter(|_| failure.is_none_or(|rank| rank == link.share().rank)) {
        report();
    }
    // A launcher kills all ranks once one exits with an error, so none leaves before the report.
    link.gather([0; 6]);
    failure.map_or(status, |rank| last_words[rank][2] as u8)
}

//! The processes of one run under MPI.
//!
//! All talk begins with one kind of exchange: each rank gives a tag and a few words, and gets
//! everyone's. A rank that fails makes that same exchange with the tag `End`. Whatever the others
//! were waiting for, they learn of it there, so none is left hanging.

mod launch;
#[cfg_attr(not(feature = "mpi"), path = "no_link.rs")]
mod link;
mod shard;

use std::cell::OnceCell;
use std::rc::Rc;

use anyhow::{Result, anyhow, bail, ensure};
use tch::{Device, Kind, Tensor};

use self::launch::Placement;
pub(crate) use self::launch::refuse_several;
use self::link::Link;
pub(crate) use self::shard::Shard;
use crate::device::slices::values_mut;
use crate::io::failure::blame_input;

/// A tag, something that all ranks must agree on, and four words of content.
type Message = [u64; 6];

/// What an exchange is for.
#[derive(Clone, Copy)]
pub(crate) enum Tag {
    Machines,
    Download,
    Setup,
    Sum,
    Max,
    Vector,
    Parameters,
    End,
}

/// This process's line to the other ranks. The default is a process on its own, for which nothing
/// here waits.
#[derive(Clone, Default)]
pub(crate) struct Communicator(Option<Rc<World>>);

struct World {
    link: Link,
    placement: OnceCell<Placement>,
    /// The exchange in which some rank ended. There is none after it.
    last_words: OnceCell<Vec<Message>>,
}

impl Communicator {
    /// Joins the other ranks, if a launcher started several. It must leave even if this fails.
    pub fn join(&mut self) -> Result<()> {
        let Some(launch) = launch::detect() else { return Ok(()) };
        let link = Link::open(&launch).map_err(blame_input)?;
        let (Shard { index, count }, place) = (link.shard(), launch::place(&link.host()));
        let world =
            Rc::new(World { link, placement: OnceCell::new(), last_words: OnceCell::new() });
        self.0 = Some(world.clone());
        if count != launch.count {
            return Err(blame_input(anyhow!(
                "{launch}, but MPI joined {count}. Launch with the mpirun of the MPI that train \
                 was built with, or with srun --mpi=pmix"
            )));
        }
        _ = world.placement.set(Placement::of(index, &self.all_gather(Tag::Machines, 0, place)?));
        Ok(())
    }

    /// This rank, and the number of ranks.
    pub fn shard(&self) -> Shard {
        self.0.as_ref().map_or(Shard::WHOLE, |world| world.link.shard())
    }

    /// Whether this is rank 0, which alone downloads, writes and prints.
    pub fn is_lead(&self) -> bool {
        self.shard().index == 0
    }

    pub fn is_alone(&self) -> bool {
        self.0.is_none()
    }

    /// `None` for a process on its own.
    pub fn placement(&self) -> Option<Placement> {
        self.0.as_ref()?.placement.get().copied()
    }

    /// Every rank's `words`, in the ranks' order. All must give the same `check`.
    fn all_gather(&self, tag: Tag, check: u64, words: [u64; 4]) -> Result<Vec<[u64; 4]>> {
        let Some(world) = &self.0 else { return Ok(vec![words]) };
        ensure!(world.last_words.get().is_none(), "another rank has ended");
        let [a, b, c, d] = words;
        let messages = world.link.all_gather([tag as u64, check, a, b, c, d]);
        if messages.iter().any(|message| message[0] == Tag::End as u64) {
            _ = world.last_words.set(messages);
            bail!("another rank has ended");
        }
        match (messages.iter().position(|message| message[..2] != messages[0][..2]), tag) {
            (None, _) => Ok(messages.into_iter().map(|[_, _, words @ ..]| words).collect()),
            (Some(rank), Tag::Setup) => Err(blame_input(anyhow!(
                "rank {rank} has another spec, data, checkpoint or kind of device than rank 0. Give \
                 all ranks the same files, on a shared file system"
            ))),
            (Some(rank), _) => bail!(
                "rank {rank} has fallen out of step with rank 0. Give all ranks the same model of \
                 processor or GPU, and a rule whose steps depend on nothing but the objective"
            ),
        }
    }

    /// A barrier, which fails unless all ranks have the same `value`.
    pub fn agree(&self, tag: Tag, value: u64) -> Result<()> {
        self.all_gather(tag, value, [0; 4]).map(drop)
    }

    pub fn all_reduce_max(&self, number: f64) -> Result<f64> {
        let all = self.all_gather(Tag::Max, 0, [number.to_bits(); 4])?;
        Ok(all.iter().map(|words| f64::from_bits(words[0])).fold(number, f64::max))
    }

    /// Whether `flag` is set on any rank.
    pub fn any(&self, flag: bool) -> Result<bool> {
        Ok(self.all_reduce_max(flag.into())? > 0.0)
    }

    /// The sums of up to four numbers, in the ranks' order so that all get the same bits. `check`
    /// is as for [`Self::agree`].
    pub fn all_reduce_sums<const N: usize>(
        &self,
        check: u64,
        numbers: [f64; N],
    ) -> Result<[f64; N]> {
        let mut words = [0; 4];
        words[..N].copy_from_slice(&numbers.map(f64::to_bits));
        let all = self.all_gather(Tag::Sum, check, words)?;
        Ok(std::array::from_fn(|at| all.iter().map(|words| f64::from_bits(words[at])).sum()))
    }

    /// The sum of a vector over the ranks, by way of host memory. It may overwrite the vector.
    pub fn all_reduce(&self, vector: Tensor) -> Result<Tensor> {
        let Some(world) = &self.0 else { return Ok(vector) };
        // Whatever can fail comes before the exchange, after which the others count on this rank.
        let mut on_host = vector.to(Device::Cpu).contiguous();
        self.agree(Tag::Vector, on_host.numel() as u64)?;
        match on_host.kind() {
            Kind::Double => world.link.all_reduce(values_mut::<f64>(&mut on_host)),
            _ => world.link.all_reduce(values_mut::<f32>(&mut on_host)),
        }
        Ok(on_host.to(vector.device()))
    }

    /// The ranks' vectors, of any lengths, one after another.
    pub fn concatenate(&self, own: &Tensor) -> Result<Tensor> {
        let lengths = self.all_gather(Tag::Sum, 0, [own.numel() as u64; 4])?;
        let before = |rank: usize| lengths[..rank].iter().map(|words| words[0] as i64).sum();
        let all = own.new_zeros([before(lengths.len())], (own.kind(), own.device()));
        all.narrow(0, before(self.shard().index), own.numel() as i64).copy_(own);
        if all.numel() == 0 { Ok(all) } else { self.all_reduce(all) }
    }

    /// Ends this rank's part, and gives the status that all ranks exit with. A rank that has failed
    /// gives a `report`, which is called only on the first that did so by itself.
    pub fn leave(self, status: u8, report: Option<impl FnOnce()>) -> u8 {
        // Its error says only that a rank has ended, which is this one.
        _ = self.all_gather(Tag::End, 0, [status.into(), report.is_some().into(), 0, 0]);
        let last_words = self.0.iter().flat_map(|world| world.last_words.get()).flatten();
        let has_failed = |&[tag, _, _, failed, ..]: &Message| tag == Tag::End as u64 && failed == 1;
        let failure = last_words.enumerate().find(|(_, words)| has_failed(words));
        let is_first = failure.is_none_or(|(rank, _)| rank == self.shard().index);
        report.into_iter().filter(|_| is_first).for_each(|report| report());
        // A launcher kills all ranks once one exits with an error, so none leaves before the report.
        self.0.iter().for_each(|world| _ = world.link.all_gather([0; 6]));
        failure.map_or(status, |(_, words)| words[2] as u8)
    }
}

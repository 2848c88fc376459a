//! The few calls that go to MPI.

use anyhow::{Context, Result};
use mpi::collective::SystemOperation;
use mpi::environment::Universe;
use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator, CommunicatorCollectives, Equivalence};

use super::launch::Launch;
use super::shard::Shard;

/// MPI counts in an `i32`, and each call needs a copy of its part.
const MAX_AT_ONCE: usize = 1 << 24;

pub(super) struct Link {
    world: SimpleCommunicator,
    /// Dropping it ends MPI.
    _universe: Universe,
}

impl Link {
    pub fn open(launch: &Launch) -> Result<Self> {
        let started = mpi::initialize_with_threading(mpi::Threading::Funneled);
        let (universe, _) =
            started.with_context(|| format!("{launch}, but MPI is in use already"))?;
        Ok(Self { world: universe.world(), _universe: universe })
    }

    pub fn shard(&self) -> Shard {
        Shard { index: self.world.rank() as usize, count: self.world.size() as usize }
    }

    pub fn host(&self) -> String {
        mpi::environment::processor_name().unwrap_or_default()
    }

    pub fn all_gather<const N: usize>(&self, message: [u64; N]) -> Vec<[u64; N]> {
        let mut all = vec![[0; N]; self.shard().count];
        self.world.all_gather_into(&message[..], all.as_flattened_mut());
        all
    }

    pub fn all_reduce<T: Equivalence + Copy>(&self, values: &mut [T]) {
        for part in values.chunks_mut(MAX_AT_ONCE) {
            let own = part.to_vec();
            self.world.all_reduce_into(&own[..], part, SystemOperation::sum());
        }
    }
}

//! Lays a flat vector out so that one operator can treat each of its tensors apart.
//!
//! Our own loops take the flat vector as it is. On a device every operator costs a launch, so there
//! each tensor is padded with zeros to whole rows of one matrix. A number for each tensor is then a
//! column that broadcasts, and matrices that are padded to one shape are a batch for `bmm`.

use tch::{Device, Kind, Tensor};

use super::layout::NamedParameter;

const ROW: i64 = 1024;

/// Matrices that lie one after another, each padded to these `sides`.
pub(crate) struct Stack {
    pub members: Vec<usize>,
    pub sides: [i64; 2],
}

impl Stack {
    /// The entries from one member to the next.
    fn pitch(&self) -> i64 {
        (self.sides[0] * self.sides[1] + ROW - 1) / ROW * ROW
    }
}

pub(crate) struct Packing {
    pub lengths: Vec<usize>,
    /// Where each tensor starts in a packed vector.
    starts: Vec<i64>,
    options: (Kind, Device),
    padded: Option<Padded>,
}

struct Padded {
    zeros: Tensor,
    /// For each entry of the flat vector.
    places: Tensor,
    /// Each row's tensor.
    owners: Tensor,
    /// The rows of each tensor in turn, and where in that list each tensor's begin.
    rows: Tensor,
    offsets: Tensor,
}

impl Packing {
    /// Whether vectors `like` this one are padded. If not, a stack can have only one member.
    pub fn pads(like: &Tensor) -> bool {
        like.device() != Device::Cpu || !matches!(like.kind(), Kind::Float | Kind::Double)
    }

    pub fn new(tensors: &[NamedParameter], stacks: &[Stack], like: &Tensor) -> Self {
        let lengths = Vec::from_iter(tensors.iter().map(|tensor| tensor.numel() as usize));
        let (options, device) = ((like.kind(), like.device()), like.device());
        let mut starts = Vec::from_iter(tensors.iter().map(NamedParameter::offset));
        if !Self::pads(like) {
            return Self { lengths, starts, options, padded: None };
        }
        let is_stacked = |at: &usize| stacks.iter().any(|stack| stack.members.contains(at));
        let alone = (0..tensors.len()).filter(|at| !is_stacked(at));
        let alone =
            Vec::from_iter(alone.map(|at| Stack { members: vec![at], sides: tensors[at].sides() }));
        let (mut owners, mut places) =
            (Vec::new(), Vec::from_iter(tensors.iter().map(|_| Tensor::new())));
        for stack in stacks.iter().chain(&alone) {
            for &at in &stack.members {
                starts[at] = owners.len() as i64 * ROW;
                owners.extend((0..stack.pitch() / ROW).map(|_| at as i64));
                let [down, across] =
                    tensors[at].sides().map(|side| Tensor::arange(side, (Kind::Int64, device)));
                places[at] = ((down * stack.sides[1] + starts[at]).unsqueeze(1) + across).view(-1);
            }
        }
        let mut rows = Vec::from_iter(0..owners.len() as i64);
        rows.sort_by_key(|&row| owners[row as usize]);
        let offset = |at: i64| rows.partition_point(|&row| owners[row as usize] < at) as i64;
        let offsets = Vec::from_iter((0..tensors.len() as i64).map(offset));
        let zeros = Tensor::zeros([1], options).expand([rows.len() as i64 * ROW], false);
        let [owners, rows, offsets] =
            [owners, rows, offsets].map(|list| Tensor::from_slice(&list).to(device));
        let padded = Padded { zeros, places: Tensor::cat(&places, 0), owners, rows, offsets };
        Self { lengths, starts, options, padded: Some(padded) }
    }

    /// Unless it is padded, it shares the memory of a contiguous `flat`.
    pub fn pack(&self, flat: &Tensor) -> Tensor {
        match &self.padded {
            Some(Padded { zeros, places, .. }) => zeros.index_copy(0, places, flat).view([-1, ROW]),
            None => flat.detach().contiguous(),
        }
    }

    pub fn unpack(&self, packed: Tensor) -> Tensor {
        match &self.padded {
            Some(padded) => packed.view(-1).index_select(0, &padded.places),
            None => packed,
        }
    }

    /// A view of one of the stacks that it was made with.
    pub fn matrices(&self, stack: &Stack, packed: &Tensor) -> Tensor {
        let (count, [rows, columns]) = (stack.members.len() as i64, stack.sides);
        let pitch = if self.padded.is_some() { stack.pitch() } else { rows * columns };
        let members = packed.view(-1).narrow(0, self.starts[stack.members[0]], count * pitch);
        members.as_strided([count, rows, columns], [pitch, columns, 1], None)
    }

    /// From each tensor's `K` numbers, `K` inputs for a formula. They take one upload.
    pub fn numbers<const K: usize>(&self, of_each: &[[f64; K]]) -> [Tensor; K] {
        let (kind, device) = self.options;
        let table = Tensor::from_slice(of_each.as_flattened()).to_kind(kind).view([-1, K as i64]);
        let table = table.tr().contiguous().to_device_(device, kind, device.is_cuda(), false);
        let columns = self.spread(&table);
        std::array::from_fn(|at| columns.get(at as i64))
    }

    /// Makes a formula's input of a last axis that has a number for each tensor.
    pub fn spread(&self, of_each: &Tensor) -> Tensor {
        match &self.padded {
            Some(padded) => of_each.index_select(-1, &padded.owners).unsqueeze(-1),
            None => of_each.to_kind(self.options.0).unsqueeze(-1),
        }
    }

    /// What gives each tensor's sum of a packed vector, if those are padded.
    pub(super) fn summer(&self) -> Option<impl Fn(Tensor) -> Tensor> {
        const SUM: i64 = 0;
        let Padded { rows, offsets, .. } = self.padded.as_ref()?;
        Some(move |term: Tensor| {
            // Unlike `index_add`, this adds in a fixed order, so that MPI's ranks stay alike.
            let (parts, weights) = (term.sum_dim_intlist(1, true, None), None::<Tensor>);
            Tensor::embedding_bag(&parts, rows, offsets, false, SUM, false, weights, false)
                .0
                .view(-1)
        })
    }
}

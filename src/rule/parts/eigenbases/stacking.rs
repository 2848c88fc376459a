//! Which sides of a matrix are rotated, and which matrices share their operators.

use crate::math::layout::{NamedParameter, Role};
use crate::math::packing::Stack;

/// The longest side that gets all its eigenvectors.
const LONGEST_SIDE: i64 = 128;
/// A kernel acts at many pixels, so its gradient costs more, and more can be spent on it.
const LONGEST_KERNEL_SIDE: i64 = 256;
/// The most that a longer side gets.
pub(crate) const RANK: i64 = 32;
/// A stack may have this much padding, which costs a GPU about what launching another's operators
/// would, or else a quarter as much as it has entries.
const FREE_PADDING: i64 = 1 << 20;

/// The eigenvectors that are followed along an axis.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Followed {
    All,
    Leading(i64),
}

/// With two long sides, each gets at most `large_rank`.
pub(super) fn followed(parameter: &NamedParameter, large_rank: i64) -> [Option<Followed>; 2] {
    let longest = if parameter.shape().len() > 2 { LONGEST_KERNEL_SIDE } else { LONGEST_SIDE };
    [0, 1].map(|axis| {
        let (length, other) = (parameter.sides()[axis], parameter.sides()[1 - axis]);
        match (parameter.role(), axis) {
            // Mixing an embedding's rows would move those that the batch didn't look up.
            (Role::Vector, _) | (Role::Embedding, 0) => None,
            _ if length == 1 => None,
            _ if length <= longest => Some(Followed::All),
            _ if other > longest => Some(Followed::Leading(large_rank)),
            // One gradient shows no more directions than its other side is long.
            _ => Some(Followed::Leading(RANK.min(other))),
        }
    })
}

/// Of the `chosen` tensors that have a side to rotate. Each is alone, unless they `may_pad`.
pub(super) fn stacks(
    tensors: &[NamedParameter],
    chosen: impl Fn(usize) -> bool,
    large_rank: i64,
    may_pad: bool,
) -> Vec<Stack> {
    let followed = |tensor| followed(tensor, large_rank);
    let rotated =
        (0..tensors.len()).filter(|&at| chosen(at) && followed(&tensors[at]) != [None; 2]);
    let mut rotated = Vec::from_iter(rotated);
    rotated.sort_by_key(|&at| -tensors[at].numel());
    let mut stacks: Vec<Stack> = Vec::new();
    for at in rotated {
        let own = tensors[at].sides();
        let widened = |stack: &Stack| [0, 1].map(|axis| stack.sides[axis].max(own[axis]));
        let has_room = |stack: &&mut Stack| {
            let entries: i64 =
                stack.members.iter().chain([&at]).map(|&one| tensors[one].numel()).sum();
            let padded = (stack.members.len() as i64 + 1) * widened(stack).iter().product::<i64>();
            followed(&tensors[stack.members[0]]) == followed(&tensors[at])
                && padded - entries <= FREE_PADDING.max(entries / 4)
        };
        match stacks.iter_mut().filter(|_| may_pad).find(has_room) {
            Some(stack) => {
                stack.sides = widened(stack);
                stack.members.push(at);
            }
            None => stacks.push(Stack { members: vec![at], sides: own }),
        }
    }
    stacks
}

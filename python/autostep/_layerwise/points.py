"""The two points of a batch: x, the result, and y = x + a·d, where the gradients are taken.

The state has d = z − x, and the weights hold one of the points, so the other takes no memory. A
checksum of each row of y tells both from values that something else has put there.

Where the weights have fewer bits than the state, or are edited at every step, the state has x too.
Then each entry is told on its own.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from . import random
from .batch import Batch, Member, may_be

_INTEGERS = {torch.float32: torch.int32, torch.float64: torch.int64}


@functools.lru_cache(256)
def _multipliers(count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return (random.bits(0, count, device) | 1).to(dtype)


def checksums(values: Tensor, spare: Tensor, out: Tensor | None = None) -> Tensor:
    """Of each row. Sums of integers wrap around, and so are the same in any order."""
    bits = values.view(dtype := _INTEGERS[values.dtype])
    multipliers = _multipliers(bits.shape[-1], dtype, bits.device)
    terms = torch.mul(bits, multipliers, out=spare.view(dtype))
    return torch.sum(terms, -1, keepdim=True, dtype=dtype, out=out)


def blank_checksums(rows: int, like: Tensor) -> Tensor:
    return like.new_zeros(rows, 1, dtype=_INTEGERS[like.dtype])


class Chunk(NamedTuple):
    weights: Tensor
    d: Tensor
    #: x, or the checksums of y.
    record: Tensor
    #: Any method may overwrite it.
    spare: Tensor

    @property
    def keeps_output(self) -> bool:
        return self.record.is_floating_point()

    def offset(self, lead: Tensor) -> Tensor:
        """y − x, in the spare tensor. A fused product would round in another way."""
        return torch.mul(self.d, lead, out=self.spare)

    def holds(self, lead: Tensor, *, output: bool) -> Tensor:
        """Which entries or rows of the weights are at a point."""
        if self.keeps_output:
            point = self.record if output else self.offset(lead).add_(self.record)
            return self.weights == point.to(self.weights.dtype)
        y = self.offset(lead).add_(self.weights) if output else self.weights
        return checksums(y, self.spare) == self.record

    def take_in_edits(self, is_own: Tensor) -> Tensor:
        """Makes x and z what the weights are, but where those are y. Gives where that was done."""
        is_edited = ~is_own
        if may_be(is_edited):
            self.d.masked_fill_(is_edited, 0)
            if self.keeps_output:
                self.record.copy_(self.record.where(is_own, self.weights))
        return is_edited

    def note_weights(self) -> None:
        if not self.keeps_output:
            checksums(self.weights, self.spare, out=self.record)

    def settle(self, lead: Tensor) -> None:
        """Ends a move: of x if that is kept, and otherwise of y."""
        offset = self.offset(lead)
        if self.keeps_output:
            self.weights.copy_(offset.add_(self.record))
        else:
            # After this, subtracting and adding the offset undo each other to the bit: Reiser and
            # Knuth, "Evading the Drift in Floating-Point Addition".
            self.weights.sub_(offset).add_(offset)
        self.note_weights()


def tensors_of(batch: Batch, *, is_passing: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    """Those that a `Chunk` is a part of."""
    record = batch.buffer("output") if batch.keeps_output else batch.own("checksums")
    return batch.weights(is_passing=is_passing), batch.buffer("ahead"), record


def _each(batch: Batch) -> Iterator[tuple[Chunk, Tensor]]:
    """The chunks and their a. They are written back at the end."""
    lead = batch.numbers([one.block.lead for one in batch.members])
    for chunk in batch.chunks(*tensors_of(batch, is_passing=True), spare=1):
        yield Chunk(*chunk), lead
    batch.write_back()


def is_all_at(batch: Batch, *, output: bool) -> bool:
    """This waits for the device."""
    found = [chunk.holds(lead, output=output).all() for chunk, lead in _each(batch)]
    return all(found)


def show(batch: Batch, *, output: bool) -> None:
    """Puts one point where the weights hold the other. Any other values stay."""
    for chunk, lead in _each(batch):
        weights, is_other = chunk.weights, chunk.holds(lead, output=not output)
        offset = chunk.offset(lead)
        if chunk.keeps_output:
            wanted = (chunk.record if output else offset.add_(chunk.record)).to(weights.dtype)
        else:
            wanted = torch.sub(weights, offset, out=offset) if output else offset.add_(weights)
        weights.copy_(wanted.where(is_other, weights) if may_be(~is_other) else wanted)


def take_in_edits(batch: Batch, *, is_replaced: bool = False) -> None:
    """If the tensor `is_replaced`, an entry that is y's by chance counts as edited too."""
    for chunk, lead in _each(batch):
        chunk.take_in_edits(chunk.holds(lead, output=False) & (not is_replaced))
        chunk.note_weights()


def set_lead(batch: Batch, next_lead: Tensor) -> None:
    """Moves y, without a step."""
    for chunk, lead in _each(batch):
        chunk.take_in_edits(chunk.holds(lead, output=False))
        if not chunk.keeps_output:
            chunk.weights.addcmul_(chunk.d, next_lead - lead)
        chunk.settle(next_lead)


def hold(batch: Batch) -> None:
    """Moves x to y, so that the weights are the same at both points. Then a must be 0."""
    for chunk, lead in _each(batch):
        chunk.take_in_edits(chunk.holds(lead, output=False))
        if chunk.keeps_output:
            chunk.record.add_(chunk.offset(lead))
        chunk.d.mul_(1 - lead)
        chunk.note_weights()


def start_from_output(batch: Batch) -> None:
    """Puts y into weights that hold x, or whose x is kept."""
    for chunk, lead in _each(batch):
        if not chunk.keeps_output:
            chunk.weights.add_(chunk.offset(lead))
        chunk.settle(lead)


def guess_output(members: list[Member]) -> None:
    """For a parameter that held y when it was cast or moved, which no checksum survives."""
    parameter, ahead = members[0].place.parameter, members[0].state["ahead"]
    for member in members if parameter.shape == ahead.shape else ():
        weights = member.place.part(parameter.data)
        weights.sub_((member.place.part(ahead) * member.block.lead).to(weights.device))

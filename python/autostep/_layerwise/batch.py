"""Blocks of one shape, stacked so that each operator runs once for them all."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .block import Block
from .layout import Place
from .shards import local

#: The most entries that an operator gets. A processor's cache holds the few tensors of that size,
#: so the many passes cost little more than one. On a GPU it bounds the scratch memory.
MAX_ENTRIES_ON_CPU = 2**19
MAX_ENTRIES_ON_DEVICE = 2**23
#: The devices whose values are at hand, with no wait.
READABLE = ("cpu",)


class Member(NamedTuple):
    place: Place
    #: The parameter's entry in `optimizer.state`.
    state: dict[str, Any]

    @property
    def block(self) -> Block:
        block: Block = self.state["blocks"][self.place.index or 0]
        return block


def can_read(tensor: Tensor) -> bool:
    return tensor.device.type in READABLE


def may_be(flags: Tensor) -> bool:
    """Spares the processor the work that a mask would only undo."""
    return not can_read(flags) or bool(flags.any())


def _most_entries(place: Place) -> int:
    is_cpu = place.parameter.device.type == "cpu"
    return MAX_ENTRIES_ON_CPU if is_cpu else MAX_ENTRIES_ON_DEVICE


def batches(
    members: Iterable[Member], key: Callable[[Member], Hashable] = lambda _: None
) -> list["Batch"]:
    """`key` gives what else a batch must agree on. All ranks get the same batches."""
    alike: dict[Hashable, list[Member]] = {}
    for member in members:
        place, state = member
        form = (place.shape, place.role, place.parameter.dtype, place.parameter.device)
        shard = (id(place.rows.group), place.owner)
        alike.setdefault((key(member), form, shard, "output" in state), []).append(member)
    found = []
    for some in alike.values():
        place = some[0].place
        count = max(1, _most_entries(place) // (place.rows.longest * place.columns))
        found += [Batch(some[start : start + count]) for start in range(0, len(some), count)]
    return found


class Batch:
    """Its tensors have the shape [blocks, rows, columns]. Changes to them hold after `write_back`."""

    def __init__(self, members: list[Member]) -> None:
        self.members, self.place = members, members[0].place
        #: Whether x has a buffer of its own. Otherwise it follows from the weights.
        self.keeps_output = "output" in members[0].state
        self.dtype: torch.dtype = members[0].state["ahead"].dtype
        self._copies: list[tuple[list[Tensor], Tensor]] = []

    def stack(self, parts: list[Tensor], *, is_changed: bool = True) -> Tensor:
        # A script may have moved the state off the device, as Lightning does after training.
        device = self.place.parameter.device
        if len(parts) == 1 and parts[0].is_contiguous() and parts[0].device == device:
            return parts[0][None]
        stacked = torch.stack([one.to(device) for one in parts]).contiguous()
        if is_changed:
            self._copies.append((parts, stacked))
        return stacked

    def matrices(self, tensors: Iterable[Tensor], *, is_changed: bool = True) -> Tensor:
        """From a tensor for each member, which is shaped as its parameter is."""
        parts = [one.place.part(tensor) for one, tensor in zip(self.members, tensors, strict=True)]
        return self.stack(parts, is_changed=is_changed).view(len(parts), *self.place.local_sides)

    def weights(self, *, is_passing: bool = False) -> Tensor:
        """Autograd is not told of a change that `is_passing`."""
        parameters = (local(one.place.parameter) for one in self.members)
        return self.matrices(one.data if is_passing else one.detach() for one in parameters)

    def buffer(self, name: str) -> Tensor:
        return self.matrices(one.state[name] for one in self.members)

    def own(self, name: str) -> Tensor:
        """One of the blocks' own tensors."""
        return self.stack([one.block.tensors[name] for one in self.members])

    def numbers(self, values: list[float]) -> Tensor:
        """One for each member."""
        on_host = torch.tensor(values, dtype=self.dtype, device="cpu").view(-1, 1, 1)
        return on_host.to(self.place.parameter.device, non_blocking=True)

    def chunks(self, *tensors: Tensor, spare: int = 0) -> Iterator[tuple[Tensor, ...]]:
        """Some rows of each at a time, and then so many `spare` tensors of that shape. Those are
        the same memory each time, since new memory costs more than an operator."""
        count, rows, columns = tensors[0].shape
        most = max(1, _most_entries(self.place) // max(1, count * columns))
        shape = (count, min(rows, most), columns)
        spares = [tensors[0].new_empty(shape, dtype=self.dtype) for _ in range(spare)]
        if rows <= most:
            yield (*tensors, *spares)
            return
        for chunk in zip(*(one.split(most, 1) for one in tensors), strict=True):
            if (left := chunk[0].shape[1]) < most:
                spares = [one[:, :left] for one in spares]
            yield (*chunk, *spares)

    def write_back(self) -> None:
        for parts, stacked in self._copies:
            torch._foreach_copy_(parts, stacked.unbind())
        self._copies.clear()

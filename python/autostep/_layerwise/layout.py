"""How the parameters divide into blocks: each is a tensor, or one matrix of a stack."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from .._weights import Entry, Weights
from .shards import Shard, local

Role = Literal["matrix", "embedding", "vector"]


@dataclass(eq=False)
class Place:
    """Where a block lies."""

    parameter: Tensor
    #: The parameter's place in `Weights`.
    member: int
    name: str
    shape: tuple[int, ...]
    role: Role
    rows: Shard
    #: Which matrix of a stack it is, in all and among this rank's, and which rank has it.
    index: int | None = None
    local_index: int = 0
    owner: int = 0

    def __post_init__(self) -> None:
        self.columns = math.prod(self.shape[1:])
        self.numel = self.rows.length * self.columns
        self.sides = (self.rows.length, self.columns)
        held = self.rows.stop - self.rows.start
        is_vector = self.role == "vector"
        self.local_sides = (1, held * self.columns) if is_vector else (held, self.columns)

    def part(self, tensor: Tensor) -> Tensor:
        """This rank's entries of the block, in a tensor that is shaped as the parameter is."""
        if self.index is None:
            return local(tensor)
        is_held = self.rows.stop > 0
        return local(tensor)[self.local_index] if is_held else local(tensor).flatten(0, 1)[:0]


def _role(entry: Entry) -> Role:
    # Such as a class token, or a gain that is shaped to broadcast over an image.
    is_padded = len(entry.shape) > 2 and sum(side > 1 for side in entry.shape) < 2
    if len(entry.shape) < 2 or is_padded or entry.used_as == "gain":
        return "vector"
    return "embedding" if entry.used_as == "table" else "matrix"


def places_in(weights: Weights) -> Iterator[Place]:
    for member, (entry, one) in enumerate(zip(weights.entries, weights.parameters, strict=True)):
        shape, role, first = tuple(entry.shape), _role(entry), Shard.of(one)
        # A convolution over one axis has three sides too, but its last is the short one.
        if role != "matrix" or len(shape) != 3 or shape[0] > shape[2]:
            yield Place(one, member, entry.name, shape, role, first)
            continue
        for index in range(shape[0]):
            held = shape[1] if first.start <= index < first.stop else 0
            rows = Shard(shape[1], 0, held, first.group, shape[1])
            indices = (index, index - first.start, index // first.longest)
            yield Place(one, member, f"{entry.name}.{index}", shape[1:], role, rows, *indices)

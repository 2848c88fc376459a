"""Tensors whose rows FSDP2 has dealt out among ranks. Any other is one shard, on one rank."""

from typing import Any, NamedTuple

import torch.distributed as dist
from torch import Tensor
from torch.nn.functional import pad

from .._sharding import is_dtensor


def local(tensor: Tensor) -> Tensor:
    """This rank's part."""
    sharded: Any = tensor
    part: Tensor = sharded._local_tensor if is_dtensor(tensor) else tensor
    return part


def whole(tensor: Tensor) -> Tensor:
    """Every rank must call this."""
    detached: Any = tensor.detach()
    gathered: Tensor = detached.full_tensor() if is_dtensor(tensor) else detached
    return gathered


class Shard(NamedTuple):
    """This rank's part of one axis."""

    length: int
    start: int
    stop: int
    #: The ranks that hold the parts, if there are several.
    group: Any = None
    #: The most that any of them holds.
    longest: int = 0

    @staticmethod
    def all_of(length: int) -> "Shard":
        return Shard(length, 0, length, None, length)

    @staticmethod
    def of(tensor: Any) -> "Shard":
        """For the first axis."""
        length = tensor.shape[0] if tensor.dim() else 1
        for axis, placement in enumerate(tensor.placements if is_dtensor(tensor) else ()):
            if placement.is_shard():
                mesh = tensor.device_mesh
                longest = -(-length // mesh.size(axis))
                start = min(length, longest * mesh.get_local_rank(axis))
                stop = min(length, start + longest)
                return Shard(length, start, stop, mesh.get_group(axis), longest)
        return Shard.all_of(length)

    @property
    def held(self) -> slice:
        return slice(self.start, self.stop)

    def total(self, part: Tensor) -> Tensor:
        """The sum over the ranks. `part` may be overwritten."""
        if self.group is not None:
            part = part.contiguous()
            dist.all_reduce(part, group=self.group)
        return part

    def first(self, part: Tensor, count: int) -> Tensor:
        """The first `count` entries along the last axis, of which `part` has this rank's."""
        start = min(self.start, count)
        part = part[..., : count - start]
        if self.group is None:
            return part
        return self.total(pad(part, (start, count - start - part.shape[-1])))

"""A sample of the weights, which tells whether another model has been put in their place."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._weights import Weights
from .layout import Place
from .shards import local

ENTRIES = 2**14


def of(weights: Weights) -> Tensor:
    parts = [local(one).detach() for one in weights.parameters]
    stride = sum(one.numel() for one in parts) // ENTRIES | 1
    return torch.cat([one.reshape(-1)[::stride] for one in parts]).to(weights.dtype)


def are_unrelated(before: Tensor, after: Tensor, places: Sequence[Place]) -> bool:
    """By the measure of Rust's `FlatOptimizer`. Every rank must call this, and it waits."""
    before, shards = before.to(after), [one.rows for one in places if one.rows.group is not None]
    sums = torch.stack([after - before, after, before]).square().sum(1)
    apart, *lengths = (shards[0].total(sums) if shards else sums).tolist()
    return bool(4 * apart > sum(lengths))

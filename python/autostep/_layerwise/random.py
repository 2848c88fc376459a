"""The Rust half's random numbers: SplitMix64, from Steele, Lea and Flood, "Fast Splittable
Pseudorandom Number Generators". Torch's own generators are left as they are."""

import math

import torch
from torch import Tensor

_INCREMENT = 0x9E3779B97F4A7C15 - 2**64
_MULTIPLIERS = (0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64)


def _shifted(bits: Tensor, by: int) -> Tensor:
    """To the right, as if they had no sign."""
    return (bits >> by) & ((1 << (64 - by)) - 1)


def bits(state: int, count: int, device: torch.device | str = "cpu") -> Tensor:
    """The stream's first `count` words."""
    words = torch.arange(1, count + 1, device=device) * _INCREMENT + state
    for shift, multiplier in zip((30, 27), _MULTIPLIERS, strict=True):
        words = (words ^ _shifted(words, shift)) * multiplier
    return words ^ _shifted(words, 31)


def fork(state: int, index: int) -> int:
    """An independent stream for each `index`."""
    return int(bits(int(bits(state, 1)) ^ index, 1))


def normal(state: int, count: int) -> Tensor:
    """By Box and Muller's transform."""
    first, second = (_shifted(bits(state, 2 * count), 11).double() / 2**53).view(count, 2).T
    return torch.sqrt(-2 * torch.log(1 - first)) * torch.cos(math.tau * second)

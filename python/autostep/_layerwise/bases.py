"""The eigenbases of a matrix's row and column covariances, as in src/rule/parts/eigenbases/.

Every tensor here has a first axis that counts the matrices of a batch.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from . import random
from .layout import Place
from .shards import Shard

LONGEST_SIDE = 128
LONGEST_KERNEL_SIDE = 256
RANK = 32
PRECONDITION_FREQUENCY = 32
OBSERVATION_INTERVAL = 4
COVARIANCE_WINDOW = 100
SHIFT = 1e-3
#: The stream that Rust's rules draw from.
_RULES_STREAM = 5

#: A basis Q: whole, or as `left` and `right` in I + left·rightᵀ.
Factors = list[Tensor]


class Timetable(NamedTuple):
    """What is due at a step."""

    observation_weight: float
    renews: bool

    @staticmethod
    def at(t: int) -> "Timetable":
        interval = 1 << (min(max(t // 4, 1), PRECONDITION_FREQUENCY).bit_length() - 1)
        every = min(OBSERVATION_INTERVAL, interval)
        weight = every / min(t, COVARIANCE_WINDOW) if t % every == 0 else 0.0
        return Timetable(weight, t % interval == 0)


def large_rank(places: list[Place], *, has_frozen: bool) -> int:
    """That of a matrix with two long sides. With no kernel or table its gradient is cheap."""
    is_mlp = all(one.role != "embedding" and len(one.shape) < 3 for one in places)
    return RANK // 2 if is_mlp and not has_frozen else RANK


def ranks(place: Place, large: int = RANK) -> dict[int, int]:
    """How many eigenvectors are followed along each axis that has any."""
    longest = LONGEST_KERNEL_SIDE if len(place.shape) > 2 else LONGEST_SIDE
    axes = {"matrix": (0, 1), "embedding": (1,), "vector": ()}[place.role]
    most = large if min(place.sides) > longest else RANK
    return {
        axis: length if length <= longest else min(most, place.sides[1 - axis])
        for axis in axes
        if (length := place.sides[axis]) > 1
    }


def names(axis: int, length: int, rank: int) -> list[str]:
    """Those of the covariance and the factors, in a block's tensors."""
    factors = ["vectors"] if rank == length else ["left", "right"]
    return [f"basis.{axis}.{name}" for name in ["covariance", *factors]]


def start(place: Place, number: int, large: int, like: Tensor) -> dict[str, Tensor]:
    """The tensors of the block that has that `number` in the model."""
    tensors: dict[str, Tensor] = {}
    for axis, rank in ranks(place, large).items():
        length = place.sides[axis]
        covariance = like.new_zeros(1, length, rank)
        if rank == length:
            factors = [_leading_coordinates(covariance)]
        else:
            stream = random.fork(random.fork(random.fork(0, _RULES_STREAM), number), axis)
            drawn = random.normal(stream, length * rank).view(1, length, rank)
            factors = _starting_with(drawn.to(like.dtype).to(like.device))
        made = (one[0] for one in (covariance, *factors))
        tensors.update(zip(names(axis, length, rank), made, strict=True))
    return tensors


def _leading_coordinates(like: Tensor) -> Tensor:
    columns = torch.zeros_like(like)
    columns.diagonal(0, 1, 2).fill_(1)
    return columns


def _starting_with(columns: Tensor) -> Factors:
    """The Q of their QR factorisation."""
    if columns.device.type == "mps":
        # It has no such factorisation.
        return [one.to(columns.device) for one in _starting_with(columns.cpu())]
    if columns.shape[1] == columns.shape[2]:
        return [torch.linalg.qr(columns).Q.contiguous()]
    normals = torch.geqrf(columns)[0].tril(-1).contiguous()
    normals.diagonal(0, 1, 2).fill_(1)
    products = normals.mT @ normals
    triangle = (products.triu() + products.triu(1)) * -0.5
    left = torch.linalg.solve_triangular(triangle, normals, upper=True, left=False)
    return [left.contiguous(), normals]


def _transposed(factors: Factors) -> Factors:
    return [factors[0].mT] if len(factors) == 1 else factors[::-1]


def _multiply(rows: Tensor, factors: Factors, shard: Shard) -> None:
    """Multiplies each of the `rows` by Q, in place. This rank has a `shard` of each."""
    product = shard.total(rows @ factors[0][:, shard.held])
    if len(factors) == 1:
        rows.copy_(product[..., shard.held])
    elif rows.is_contiguous():
        rows.baddbmm_(product, factors[1][:, shard.held].mT)
    else:
        rows.mT.baddbmm_(factors[1][:, shard.held], product.mT)


class Basis:
    """That of one axis. Each rank has all of it."""

    def __init__(self, axis: int, place: Place, tensors: list[Tensor]) -> None:
        self._axis, self._tensors = axis, tensors
        #: The covariance's first columns, in this basis.
        self._covariance, *self._factors = tensors
        shards = (place.rows, Shard.all_of(place.columns))
        self._along, self._across = shards[axis], shards[1 - axis]
        self._rank = self._covariance.shape[2]

    def _rows(self, matrices: Tensor) -> Tensor:
        """A view whose rows lie along the axis."""
        return matrices if self._axis else matrices.mT

    def project(self, matrices: Tensor) -> None:
        _multiply(self._rows(matrices), self._factors, self._along)

    def project_back(self, matrices: Tensor) -> None:
        _multiply(self._rows(matrices), _transposed(self._factors), self._along)

    def observe(self, projected: Tensor, weight: Tensor) -> None:
        samples, along = self._rows(projected), self._along
        found = self._across.total(along.first(samples, self._rank).mT @ samples)
        self._covariance.lerp_(along.first(found, along.length).mT, weight)

    def renew(self, second_moment: Tensor, is_active: Tensor) -> None:
        """Takes a step of orthogonal iteration, and carries `second_moment` into the new basis."""
        rank, along, everything = self._rank, self._along, Shard.all_of(self._along.length)
        scale = self._covariance.diagonal(0, 1, 2).abs().mean(1)[:, None, None]
        scale = scale.clamp_min(torch.finfo(torch.float32).tiny)
        both = torch.cat([_leading_coordinates(self._covariance), self._covariance], 2)
        old, covariance = both.chunk(2, 2)
        _multiply(both.mT, _transposed(self._factors), everything)
        factors = _starting_with(covariance / scale + old * SHIFT)
        _multiply(both.mT, factors, everything)

        # Entry (i, j) is the cosine between old vector i and new vector j.
        overlap = old[:, :rank].mT
        moment, shares = self._rows(second_moment), overlap.square()
        unexplained = (1 - shares.sum(1, keepdim=True)).clamp_min(0)
        mean = along.total(moment.sum(2, keepdim=True)) / along.length
        carried = (along.first(moment, rank) @ shares + mean * unexplained)[..., along.held]
        kept = [moment[..., : carried.shape[2]], *self._tensors]
        for one, new in zip(kept, [carried, covariance @ overlap, *factors], strict=True):
            one.copy_(new.where(is_active, one))

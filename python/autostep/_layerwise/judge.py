"""Telling trained tensors from new ones, and the size that each one's steps are measured against."""

import enum
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._weights import dense
from .evidence import Evidence, is_scale_invariant, squared_norm
from .layout import Place
from .options import some_of
from .shards import whole

SMALL_TABLE = 4096
MIN_TRAINED = 0.1
ADAPTER_SIZE = 0.075
USUAL_WIDTH = 512.0
MIN_WIDTH = 16.0
USUAL_DEPTH = 20
GREAT_DEPTH = 30.0
MIN_DEEP_SHARE = 1 / 3
MIN_MATRIX = 0.5
MIN_EMBEDDING = 4.0


class Origin(enum.IntEnum):
    """What a tensor is taken for. State dicts hold these numbers."""

    TRAINED = 0
    NORMALISED = 1
    HEAD = 2
    ADAPTER = 3
    ADAPTERS_HEAD = 4
    NECK = 5
    NEW = 6

    @property
    def is_trained(self) -> bool:
        return self in (Origin.TRAINED, Origin.NORMALISED)

    @property
    def is_rotated(self) -> bool:
        return self not in (Origin.TRAINED, Origin.NECK)


class Verdict(NamedTuple):
    origin: Origin
    size: float
    width: float
    outputs: float


@dataclass(eq=False)
class _Matrix:
    """A matrix or a table."""

    name: str
    sides: tuple[int, ...]
    evidence: Evidence
    #: None if it is frozen.
    place: Place | None = None
    #: What the user has said of it.
    is_pretrained: bool | None = None
    origin: Origin = Origin.NEW

    @property
    def is_zero(self) -> bool:
        return self.evidence.rms == 0

    @property
    def is_stepped_layer(self) -> bool:
        return self.place is not None and self.place.role == "matrix"

    def looks_trained(self, *, is_in_trained_model: bool) -> bool:
        if self.is_pretrained is not None:
            return self.is_pretrained
        place, evidence = self.place, self.evidence
        is_small_table = bool(place and place.role == "embedding" and place.numel < SMALL_TABLE)
        has_weak_sign = is_in_trained_model and (evidence.is_heavy_tailed or is_small_table)
        return not self.is_zero and (evidence.is_correlated or has_weak_sign)

    def is_normalised(self) -> bool:
        if (place := self.place) is None or (grad := place.parameter.grad) is None:
            return False
        return is_scale_invariant(_as_matrix(place, place.parameter), _as_matrix(place, grad))

    def is_factor_with(self, second: "_Matrix") -> bool:
        """Whether the two multiply to a zero matrix of low rank."""
        rank = min(second.sides)
        chains = any(self.sides[axis] == second.sides[1 - axis] == rank for axis in (0, 1))
        are_new_and_thin = all(
            one.place and not one.origin.is_trained and 2 * rank <= max(one.sides)
            for one in (self, second)
        )
        return second.is_zero and not self.is_zero and chains and are_new_and_thin


def _as_matrix(place: Place, tensor: Tensor) -> Tensor:
    values = dense(whole(tensor))
    return (values if place.index is None else values[place.index]).reshape(place.sides)


def judge(
    places: Sequence[Place],
    are_pretrained: Sequence[bool | None],
    frozen: Sequence[tuple[str, Tensor]],
) -> list[Verdict]:
    """From the parameters and their gradients. A sharded tensor is gathered, one at a time."""
    own, rms = {}, {}
    for place, said in zip(places, are_pretrained, strict=True):
        values = _as_matrix(place, place.parameter)
        rms[place] = math.sqrt(squared_norm(values) / place.numel)
        if place.role != "vector":
            own[place] = _Matrix(place.name, place.sides, Evidence.of(values), place, said)
    matrices = list(own.values())
    for name, tensor in frozen:
        values = whole(tensor).flatten(1)
        matrices.append(_Matrix(name, tuple(values.shape), Evidence.of(values)))
    new = _mark_new(matrices, is_trained_model=_mark_trained(matrices))

    trained = [one for one in matrices if one.origin.is_trained]
    side = _median(min(one.sides) for one in trained) or USUAL_WIDTH
    layers = sum(one.place is None or one.is_stepped_layer for one in trained)
    depth = min(layers or USUAL_DEPTH, USUAL_DEPTH) / USUAL_DEPTH
    outputs = min((min(one.sides) for one in own.values() if one.origin == new), default=1)
    for place, one in own.items():
        is_linear = place.role == "matrix" and len(place.shape) == 2
        if one.origin == Origin.HEAD and is_linear and min(one.sides) > max(outputs, side / 2):
            one.origin = Origin.NECK
    usual = _median(one.evidence.rms for one in trained)
    stepped = sum(one.origin == Origin.TRAINED and one.is_stepped_layer for one in trained)
    deep_share = min(max(GREAT_DEPTH / max(stepped, 1), MIN_DEEP_SHARE), 1.0)

    def verdict(place: Place, said: bool | None, size: float) -> Verdict:
        matrix = own.get(place)
        origin = matrix.origin if matrix else _origin_of_vector(place.name, said, matrices, new)
        if origin.is_trained:
            size = max(rms[place], MIN_TRAINED * (usual or size)) if matrix else usual or size
        elif matrix and origin == Origin.ADAPTER and matrix.is_zero:
            adapted = _nearest(matrix.name, trained)
            gain = _median(one.evidence.rms * math.sqrt(min(one.sides)) for one in adapted)
            size = ADAPTER_SIZE * (gain or 1.0) / math.sqrt(min(matrix.sides))
        width = side * depth if origin.is_trained or origin == Origin.NECK else side
        size *= 1.0 if origin.is_rotated else deep_share
        return Verdict(origin, size, max(width, MIN_WIDTH), outputs)

    return list(map(verdict, places, are_pretrained, _sizes_if_new(rms)))


def finding(places: Sequence[Place], verdicts: Sequence[Verdict]) -> str:
    kinds: dict[str, list[str]] = {"pretrained": [], "in adapters": [], "new": []}
    for place, (origin, *_) in zip(places, verdicts, strict=True):
        other = "in adapters" if origin == Origin.ADAPTER else "new"
        kinds["pretrained" if origin.is_trained else other].append(place.name)
    found = ", ".join(
        f"{len(names)} {kind}"
        + (f" ({some_of(names, 4)})" if 2 * len(names) <= len(places) else "")
        for kind, names in kinds.items()
        if names
    )
    return f"the tensors are taken to be: {found}. If that is wrong, set `pretrained`"


def _sizes_if_new(rms: dict[Place, float]) -> list[float]:
    def as_initialised(place: Place) -> float:
        return 1 / math.sqrt(3 * place.columns)

    def pooled(places: Sequence[Place], each: Callable[[Place], float]) -> float:
        squares = sum(each(one) * each(one) * one.numel for one in places)
        return math.sqrt(squares / sum(one.numel for one in places)) if places else 0.0

    matrices = [one for one in rms if one.role == "matrix"]
    usual = pooled(matrices, rms.__getitem__) or pooled(matrices, as_initialised)
    usual = usual or pooled(list(rms), rms.__getitem__) or 1.0
    return [
        {
            "matrix": max(own, MIN_MATRIX * min(usual, as_initialised(place))),
            "embedding": max(own, MIN_EMBEDDING * usual),
            "vector": usual,
        }[place.role]
        for place, own in rms.items()
    ]


def _mark_trained(matrices: list[_Matrix]) -> bool:
    """Gives whether the model as a whole is trained."""
    evident = sum(one.looks_trained(is_in_trained_model=False) for one in matrices)
    is_trained_model = evident > 0 and 2 * evident >= sum(not one.is_zero for one in matrices)
    for one in matrices:
        if one.looks_trained(is_in_trained_model=is_trained_model):
            one.origin = Origin.NORMALISED if one.is_normalised() else Origin.TRAINED
    return is_trained_model


def _mark_new(matrices: list[_Matrix], *, is_trained_model: bool) -> Origin:
    """Gives the origin of the new tensors that are no adapters."""
    pairs = []
    for at, second in enumerate(matrices):
        firsts = [
            (-_shared_modules(first.name, second.name), abs(index - at), index)
            for index, first in enumerate(matrices if second.is_zero else ())
            if first.is_factor_with(second)
        ]
        if firsts:
            pairs.append((min(firsts)[2], at))
    # With no trained weights in sight, one pair may well be the layers of a small network.
    adapters = {at for pair in pairs for at in pair if is_trained_model or len(pairs) > 1}
    if is_trained_model and any(one.origin.is_trained and one.is_stepped_layer for one in matrices):
        new = Origin.HEAD
    else:
        new = Origin.ADAPTERS_HEAD if adapters else Origin.NEW
    for at, one in enumerate(matrices):
        if not one.origin.is_trained:
            one.origin = Origin.ADAPTER if at in adapters else new
    return new


def _origin_of_vector(name: str, said: bool | None, matrices: list[_Matrix], new: Origin) -> Origin:
    """A bias or a gain goes with the matrices around it."""
    possible = [one for one in Origin if one != Origin.ADAPTER and said in (None, one.is_trained)]
    near = [one.origin for one in _nearest(name, [m for m in matrices if m.origin in possible])]
    if near:
        return max(Origin, key=near.count)
    return new if new in possible else Origin.TRAINED


def _nearest(name: str, matrices: list[_Matrix]) -> list[_Matrix]:
    """Those that share the most modules with `name`."""
    shared = [_shared_modules(name, one.name) for one in matrices]
    most = max(shared, default=0)
    return [one for one, count in zip(matrices, shared, strict=True) if count == most]


def _shared_modules(left: str, right: str) -> int:
    pairs = list(zip(left.split("."), right.split("."), strict=False))
    return next((count for count, (one, other) in enumerate(pairs) if one != other), len(pairs))


def _median(values: Iterable[float]) -> float:
    """0 if there are none."""
    ordered = sorted(values)
    return ordered[len(ordered) // 2] if ordered else 0.0

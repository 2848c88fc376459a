"""A parameter's entry in a state dict. Nothing in it depends on the number of ranks."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._sharding import is_dtensor
from . import points
from .batch import Member, batches
from .block import Block
from .judge import Origin, Verdict
from .shards import Shard, local

_BUFFERS = ("ahead", "mean_square", "output")
_NUMBERS = [field.name for field in dataclasses.fields(Block)][2:]


def buffer_like(parameter: Tensor, dtype: torch.dtype) -> Tensor:
    return torch.zeros_like(parameter, dtype=dtype, memory_format=torch.contiguous_format)


def move(state: dict[str, Any], device: torch.device) -> None:
    state.update({name: state[name].to(device) for name in _BUFFERS if name in state})
    for block in state["blocks"]:
        block.tensors = {name: one.to(device) for name, one in block.tensors.items()}


def _copies(members: Sequence[Member], *, with_state: bool) -> list[Member]:
    """Of one parameter's."""
    parameter, state = members[0].place.parameter.detach().clone(), dict(members[0].state)
    if with_state:
        state |= {name: state[name].clone() for name in ("ahead", "output") if name in state}
        state["blocks"] = [
            dataclasses.replace(one, tensors={k: v.clone() for k, v in one.tensors.items()})
            for one in state["blocks"]
        ]
    return [Member(dataclasses.replace(one.place, parameter=parameter), state) for one in members]


def save(
    members: Sequence[Member], lend: Callable[[Tensor], Tensor], *, is_replaced: bool, is_cast: bool
) -> dict[str, Any]:
    """Edits of the weights are in the entry, and the run has still not taken them in. Weights
    that were cast are taken to hold x."""
    parameter = members[0].place.parameter

    def are_at(*, output: bool) -> bool:
        own = batches(members)
        return all(points.is_all_at(batch, output=output) for batch in own)

    is_edited = False
    if members[0].state["blocks"] and not is_cast and (is_replaced or not are_at(output=True)):
        is_edited = is_replaced or not are_at(output=False)
        if is_edited or "output" not in members[0].state:
            members = _copies(members, with_state=is_edited)
            for batch in batches(members):
                if is_edited:
                    if not is_replaced:
                        points.show(batch, output=False)
                    points.take_in_edits(batch, is_replaced=is_replaced)
                points.show(batch, output=True)
    state, weights = members[0].state, members[0].place.parameter
    if weights is not parameter and not is_dtensor(weights):
        weights = weights.cpu()
    blocks = [
        {
            "verdict": [int(block.verdict.origin), *block.verdict[1:]],
            "tensors": {k: one.cpu() for k, one in block.tensors.items() if k != "checksums"},
            **{name: getattr(block, name) for name in _NUMBERS},
            "is_edited": block.is_edited or (is_edited and not is_replaced),
        }
        for block in state["blocks"]
    ]
    return {
        "ahead": lend(state["ahead"]),
        "mean_square": lend(state["mean_square"]),
        "output": lend(state.get("output", weights)),
        "rest": {"blocks": blocks, "keeps_output": "output" in state},
    }


def check(entry: dict[str, Any], name: str, parameter: Tensor, dtype: torch.dtype) -> None:
    for key in (*_BUFFERS, "rest"):
        if key not in entry:
            raise ValueError(f"the state dict is damaged: `{key}` of `{name}` is missing")
    for buffer in map(entry.__getitem__, _BUFFERS):
        if buffer.shape != parameter.shape:
            raise ValueError(
                f"`{name}` has the shape {list(buffer.shape)} in the state dict, and "
                f"{list(parameter.shape)} here. Build the model as it was"
            )
        if is_dtensor(buffer) and Shard.of(buffer)[:3] != Shard.of(parameter)[:3]:
            raise ValueError(
                f"the state dict has another shard of `{name}` than this rank. Save and load it "
                "through torch.distributed.checkpoint"
            )
    if entry["ahead"].dtype != dtype:
        raise ValueError(
            f"the state dict is of another dtype: {entry['ahead'].dtype}, where these weights "
            f"need {dtype}. Cast the model as it was"
        )


def _copy(source: Tensor, to: Tensor) -> None:
    is_whole = is_dtensor(to) and not is_dtensor(source) and source.dim() > 0
    local(to).detach().copy_(source[Shard.of(to).held] if is_whole else local(source))


def load(entry: dict[str, Any], members: Sequence[Member], dtype: torch.dtype) -> None:
    """Fills the members' state, in the buffers that it has, and leaves y in the weights."""
    rest = entry["rest"]
    parameter, state = members[0].place.parameter, members[0].state
    keeps_output = rest["keeps_output"] or parameter.dtype != dtype
    if not keeps_output:
        state.pop("output", None)
        _copy(entry["output"], parameter)
    for name in _BUFFERS if keeps_output else _BUFFERS[:2]:
        if name not in state:
            state[name] = buffer_like(parameter, dtype)
        _copy(entry[name], state[name])
    state["blocks"], like = [], local(state["ahead"])
    for member, saved in zip(members, rest["blocks"], strict=True):
        origin, *sizes = saved["verdict"]
        tensors = {k: one.to(like.device, copy=True) for k, one in saved["tensors"].items()}
        tensors["checksums"] = points.blank_checksums(member.place.local_sides[0], like)
        numbers = {name: saved[name] for name in _NUMBERS}
        state["blocks"].append(Block(Verdict(Origin(origin), *sizes), tensors, **numbers))
    for batch in batches(members):
        points.start_from_output(batch)

"""Which ways of dealing a model out among ranks are refused, and why."""

import sys
import traceback
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

_USE_FSDP2 = "Use FSDP2: torch.distributed.fsdp.fully_shard, or accelerate's `fsdp_version: 2`"


def is_dtensor(tensor: Tensor) -> bool:
    # There are none until that module has been imported, which takes a while.
    return isinstance(tensor, getattr(sys.modules.get("torch.distributed.tensor"), "DTensor", ()))


def check_not_flattened(parameter: Tensor) -> None:
    if any(getattr(parameter, mark, False) for mark in ("_is_flat_param", "_fsdp_flattened")):
        raise TypeError(
            f"these are FSDP1's parameters, whose flat shards have lost their shapes. {_USE_FSDP2}"
        )


def check_placements(name: str, parameter: Any) -> None:
    splits = [one for one in parameter.placements if not one.is_replicate()]
    kinds = [(type(one).__name__, getattr(one, "dim", None)) for one in splits]
    if kinds not in ([], [("Shard", 0)]):
        raise TypeError(
            f"parameter `{name}` is placed as {parameter.placements}, and auto takes only rows that "
            "are dealt out once. Use fully_shard with no tensor parallelism or shard_placement_fn"
        )
    if parameter.device.type not in (parameter.device_mesh.device_type, "meta"):
        raise TypeError(
            f"parameter `{name}` is on {parameter.device}, where its ranks can't exchange sums. "
            "Remove FSDP's CPU offload"
        )


def check_replacements(earlier: Sequence[Tensor], present: Sequence[Tensor]) -> None:
    """For parameters that something else has put into the groups."""
    are_flat = all(one.dim() == 1 and not isinstance(one, nn.Parameter) for one in present)
    if are_flat and any(isinstance(one, nn.Parameter) for one in earlier):
        raise TypeError(
            "the groups' parameters were replaced by flat copies, as DeepSpeed does, which have "
            f"lost their shapes and their model. {_USE_FSDP2}"
        )


def check_caller() -> None:
    """For a rule with two points, as it is made. Nothing else tells it of this wrapper."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    if any(name.endswith(".zero_redundancy_optimizer") for name in modules):
        raise TypeError(
            "under ZeroRedundancyOptimizer, each rank would know only its own share of the rule's "
            f"result. {_USE_FSDP2}"
        )

"""The layout of the optimizer's state dict.

`torch.distributed.checkpoint` keeps only the parameters' entries, and loads into those of a new
optimizer. So an entry has the same keys and shapes before the first step as after it, and whatever
depends on the run is one string of bytes in it.
"""

import io
from typing import Any

import torch
from torch import Tensor

from . import _groups
from ._engine import Engine
from ._layerwise import Layerwise
from ._stepper import Stepper

FORMAT = 3
_OWN = "autostep"


def _to_bytes(value: Any) -> bytes:
    torch.save(value, file := io.BytesIO())
    return file.getvalue()


def _from_bytes(data: bytes) -> Any:
    return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


def pack(
    packed: dict[str, Any], own: dict[str, Any], engine: Engine, parameters: list[Tensor]
) -> dict[str, Any]:
    """`packed` is what PyTorch has made of the optimizer, and `own` what else it needs."""
    own = {"format": FORMAT, **own}
    if isinstance(engine, Layerwise):
        own["layerwise"], entries = engine.save()
        own["rule"] = None
    else:
        assert isinstance(engine, Stepper)
        own["rule"] = engine.save()
        entries = {one: {"rest": {}} for one in engine.weights.parameters}
    if first := next((entries[one] for one in parameters if one in entries), None):
        rule = own["rule"]
        first["rest"][_OWN] = {**own, "rule": rule and {**rule, "tensors": {}}}
        if isinstance(engine, Stepper):
            # Too large to copy. A tuple is stored whole too, unless the checkpoint is gathered.
            first["tensors"] = (rule["tensors"] if rule else {},)
    for entry in entries.values():
        entry["rest"] = _to_bytes(entry["rest"])
    keys = [key for group in packed["param_groups"] for key in group["params"]]
    state = {key: entries[one] for key, one in zip(keys, parameters, strict=True) if one in entries}
    return {**packed, "state": state, _OWN: own}


def unpack(state_dict: dict[str, Any], rule: str) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """What holds for all the parameters, and each one's entry."""
    own: Any = state_dict.get(_OWN)
    state, groups = state_dict.get("state", {}), state_dict.get("param_groups", [])
    entries = [dict(state.get(key, {})) for group in groups for key in group["params"]]
    for entry in entries:
        if isinstance(entry.get("rest"), bytes):
            entry["rest"] = _from_bytes(entry["rest"])
            if _OWN not in state_dict and _OWN in entry["rest"]:
                own = entry["rest"][_OWN]
                if own["rule"]:
                    (own["rule"]["tensors"],) = entry.get("tensors", [{}])
    if own is None:
        raise ValueError("this is not the state dict of an autostep.Optimizer")
    if own["format"] > FORMAT:
        raise ValueError("the state dict is from a later release. Upgrade autostep")
    if (saved := groups[0]["rule"]) != rule:
        raise ValueError(f"the state dict is of the rule {saved}, and this optimizer of {rule}")
    return own, entries


def upgrade(groups: list[dict[str, Any]], keys: list[str], engine: Engine) -> None:
    """Format 1 had no factors in `lr`, and `auto` must keep the method that it had then."""
    method = engine.filled_in().get("method") if engine.has_stepped else None
    if method in ("relative_soap", "relative_step"):
        keys += [] if "method" in keys else ["method"]
        for group in groups:
            group["method"] = method
    elif _groups.takes_factors(groups[0]):
        for group in groups:
            group.update({key: 1.0 for key in ("lr", "initial_lr") if key in group})

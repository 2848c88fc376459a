"""From PyTorch's parameter groups to a rule's."""

import math
import numbers
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from ._weights import Entry

Options = dict[str, Any]

#: What a spec says outside `rule:`.
SETTINGS = ("batch_size", "full_batch", "steps", "f_star", "weight_decay")
#: The entry of a stepper's options that has each group's own.
_GROUPS = "param_groups"
#: These step each tensor on its own, as PyTorch's rules do, so a group may have any options.
SEPARABLE = (
    "gd",
    "heavy_ball",
    "schedule_free",
    "sgd",
    "adam",
    "adamw",
    "adagrad",
    "muon",
    "soap",
)
_FOR_ALL_GROUPS = ("rule", "batch_size", "full_batch", "steps", "f_star", "clip_norm")
_LEAST_FACTOR = 0.01


def check_settings(options: Options) -> None:
    for key in ("batch_size", "steps"):
        value = options[key]
        is_count = isinstance(value, numbers.Integral) and 0 < int(value) < 2**63
        if not is_count and value is not None:
            raise ValueError(f"`{key}` must be a whole number above 0, and is {value!r}")
    for key in ("weight_decay", "f_star"):
        value = options[key]
        is_number = isinstance(value, numbers.Real) and math.isfinite(value)
        if not is_number and (value is not None or key == "weight_decay"):
            raise ValueError(f"`{key}` must be a finite number, and is {value!r}")
    if options.get("estimate") == "fresh_batch":
        raise ValueError("`fresh_batch` draws a second batch, and a closure has only its own")


def takes_factors(options: Mapping[str, Any]) -> bool:
    """Whether a group's `lr` is a factor on the rule's own step."""
    method = options.get("method") or (None if options["full_batch"] else "layerwise")
    return "layerwise" in (options["rule"], options["rule"] == "auto" and method)


def is_written_in_pytorch(options: Mapping[str, Any]) -> bool:
    """Whether the rule needs nothing of the native half."""
    return takes_factors(options) and not options["full_batch"]


def note_peaks(groups: Sequence[dict[str, Any]]) -> None:
    """Keeps each group's highest `lr`, from which a scheduler's or a script's decay is measured."""
    for group in groups:
        group["peak_lr"] = _peak(group)


def _peak(group: Mapping[str, Any]) -> float:
    keys = ("lr", "initial_lr", "max_lr", "peak_lr")
    return max(_number("lr", group[key]) for key in keys if key in group)


def has_learning_rates(groups: Sequence[Mapping[str, Any]]) -> bool:
    """Whether every `lr` that was set is too small for a factor, as in a script for AdamW."""
    peaks = map(_peak, groups)
    return 0 < max((peak for peak in peaks if peak != 1), default=0) < _LEAST_FACTOR


def _number(key: str, value: Any) -> float:
    plain = value.item() if hasattr(value, "item") else value
    if not isinstance(plain, numbers.Real) or not math.isfinite(plain):
        raise ValueError(f"`{key}` must be a finite number, and is {value!r}")
    return float(plain)


def read(groups: Sequence[Mapping[str, Any]], keys: Sequence[str]) -> Options:
    """The first group's options, and a list of each group's."""
    each: list[Options] = []
    count = 0
    has_factors = takes_factors(groups[0])
    are_rates = has_factors and has_learning_rates(groups)
    for group in groups:
        own = {key: group[key] for key in keys}
        # A scheduler's warm-up may start from 0, which no rule takes.
        own = {**own, "lr": sys.float_info.min} if own.get("lr") == 0 else own
        peak = _peak(group) if has_factors else None
        each.append(
            {
                "places": [count, count := count + len(group["params"])],
                "options": own,
                "factor": 1.0 if are_rates and peak else peak,
                "schedule_factor": _number("lr", group["lr"]) / peak if peak else 1.0,
            }
        )
    return {**each[0]["options"], _GROUPS: each}


def resolve(
    options: Options, entries: Sequence[Entry], *, may_split: bool
) -> tuple[Options, list[Options]]:
    """The options that hold for all, and the rule's groups, if it needs any."""
    shared = {key: value for key, value in options.items() if key != _GROUPS}
    groups = []
    for group in options.get(_GROUPS, ()):
        places = range(*group["places"])
        if members := [index for index, entry in enumerate(entries) if entry.place in places]:
            groups.append({**group, "members": members})
    if not groups:
        return shared, []
    first = groups[0]["options"]
    shared |= {key: value for key, value in first.items() if key != "method"}
    is_split = may_split and len(groups) > 1 and shared["rule"] in SEPARABLE
    has_factors = takes_factors(shared) and groups[0]["factor"] is not None
    for key in first:
        may_differ = (
            key not in _FOR_ALL_GROUPS if is_split else has_factors and key == "weight_decay"
        )
        if not may_differ and any(group["options"][key] != first[key] for group in groups):
            raise ValueError(
                f"the parameter groups differ in `{key}`, and {shared['rule']} has one for all its "
                "parameters. Give them one value, or an optimizer each"
            )
    return shared, [_native(group) for group in groups] if is_split or has_factors else []


def new_learning_rates(before: Options, now: Options, entries: Sequence[Entry]) -> list[float]:
    """That of each of the rule's groups, if nothing else has changed."""

    def rest(options: Options) -> list[object]:
        groups = options.get(_GROUPS, ())
        return [(group["places"], {**group["options"], "lr": None}) for group in groups]

    if "lr" not in now or rest(before) != rest(now):
        return []
    shared, groups = resolve(now, entries, may_split=True)
    return [_number("lr", one["lr"]) for one in groups or [shared]]


def _native(group: Options) -> Options:
    own = {key: value for key, value in group["options"].items() if key not in _FOR_ALL_GROUPS}
    lr = own.pop("lr", group["factor"])
    return {
        "members": group["members"],
        "lr": None if lr is None else _number("lr", lr),
        "weight_decay": _number("weight_decay", own.pop("weight_decay")),
        "schedule_factor": group["schedule_factor"],
        "options": own,
    }

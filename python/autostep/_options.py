"""A rule's options, between Python's keywords, the parameter groups and the native half."""

import json
import math
import numbers
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from . import _native
from ._weights import Entry

Options = dict[str, Any]

#: What a spec says outside `rule:`.
SETTINGS = ("batch_size", "full_batch", "steps", "f_star", "weight_decay")

#: The native half's advice is for specs and for Rust.
_ADVICE = {
    r"^`[^`]*`: (rule(\.name)?: |rule\.)?": "",
    r"unknown key `step_size`.*": "this rule sets its own step. Remove `lr`, or use adamw or sgd",
    r"say so with Method::full_batch": "say so with full_batch=True",
    r"Set `batch_size: full`": "Pass full_batch=True",
    r"Set stop\.epochs, stop\.steps or rule\.schedule\.steps": "Pass `steps`",
    r"Add `f_star` to the spec, as a number or auto": "Pass `f_star`",
    r"rule/unfinished_solves": "scalars['unfinished_solves']",
    r"`train list rules` shows": "See the options",
    r"Remove `precision`": "Train in float32",
    r"\brule\.(?=\w)": "",
}


def reword(message: str) -> str:
    for pattern, advice in _ADVICE.items():
        message = re.sub(pattern, advice, message)
    return message


def _check_settings(options: Options) -> None:
    for key in ("batch_size", "steps"):
        value = options[key]
        is_count = isinstance(value, numbers.Integral) and 0 < int(value) < 2**63
        if not is_count and (value is not None or key == "batch_size"):
            raise ValueError(f"`{key}` must be a whole number above 0, and is {value!r}")
    for key in ("weight_decay", "f_star"):
        value = options[key]
        is_number = isinstance(value, numbers.Real) and math.isfinite(value)
        if not is_number and (value is not None or key == "weight_decay"):
            raise ValueError(f"`{key}` must be a finite number, and is {value!r}")
    if options.get("estimate") == "fresh_batch":
        raise ValueError("`fresh_batch` draws a second batch, and a closure has only its own")


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"an option must be a number, a word, a list or a dict, and not {value!r}")


def build(options: Options, start: Tensor, entries: list[Entry], is_rounded: bool) -> _native.Rule:
    _check_settings(options)
    section = {
        "name" if key == "rule" else key: value
        for key, value in options.items()
        if key not in SETTINGS and value is not None
    }
    text = json.dumps(section, default=_plain, ensure_ascii=False)
    tensors = [(entry.name, entry.shape, entry.used_as) for entry in entries]
    try:
        return _native.Rule(text, options, start, tensors, is_rounded)
    except ValueError as error:
        raise ValueError(reword(str(error))) from None


def filled_in(rule: _native.Rule) -> Options:
    """The rule's own options, under the names that a parameter group has them by."""
    names = {"name": "rule", "step_size": "lr"}
    return {names.get(key, key): value for key, value in json.loads(rule.section()).items()}


def of_groups(groups: Sequence[Mapping[str, Any]], keys: Sequence[str]) -> Options:
    for group in groups[1:]:
        for key in keys:
            if group[key] != groups[0][key]:
                raise ValueError(
                    f"the parameter groups differ in `{key}`, and a rule steps all its parameters "
                    "as one vector. Give them one value, or an optimizer each"
                )
    options = {key: groups[0][key] for key in keys}
    # A scheduler's warm-up may start from 0, which no rule takes.
    return {**options, "lr": sys.float_info.min} if options.get("lr") == 0 else options

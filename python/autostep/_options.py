"""A rule's options, between Python's keywords, the parameter groups and the native half."""

import json
import math
import numbers
import re
from typing import Any

from torch import Tensor

from . import _groups, _native
from ._weights import Weights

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
    r"rule/(\w+)": r"scalars['\1']",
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
        if not is_count and value is not None:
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


def _section(options: Options) -> Options:
    return {
        "name" if key == "rule" else key: value
        for key, value in options.items()
        if key not in SETTINGS and value is not None
    }


def _as_json(value: Any) -> str:
    return json.dumps(value, default=_plain, ensure_ascii=False)


def build(
    options: Options, start: Tensor, weights: Weights, *, is_rounded: bool, may_split: bool = True
) -> _native.Rule:
    """A rule whose state is that of one vector can't be split into groups any more."""
    _check_settings(options)
    options, groups = _groups.resolve(options, weights.entries, may_split=may_split)
    tensors = [(entry.name, entry.shape, entry.used_as) for entry in weights.entries]
    frozen = [(name, matrix.detach()) for name, matrix in weights.frozen]
    section = _as_json(_section(options))
    try:
        return _native.Rule(section, options, start, tensors, frozen, _as_json(groups), is_rounded)
    except ValueError as error:
        raise ValueError(reword(str(error))) from None


def filled_in(rule: _native.Rule) -> Options:
    """The rule's own options, under the names that a parameter group has them by."""
    names = {"name": "rule", "step_size": "lr"}
    return {names.get(key, key): value for key, value in json.loads(rule.section()).items()}

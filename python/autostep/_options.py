"""A rule's options, between Python's keywords, the parameter groups and the native half."""

import json
import re
from typing import TYPE_CHECKING, Any

from torch import Tensor

from . import _groups, _loading
from ._groups import SETTINGS, Options
from ._sharding import is_dtensor
from ._weights import Weights

if TYPE_CHECKING:
    from ._native import Rule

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
    options: Options,
    start: Tensor,
    weights: Weights,
    *,
    is_low_precision: bool,
    may_split: bool = True,
) -> "Rule":
    """A rule whose state is that of one vector can't be split into groups any more."""
    _groups.check_settings(options)
    options, groups = _groups.resolve(options, weights.entries, may_split=may_split)
    tensors = [(entry.name, entry.shape, entry.used_as) for entry in weights.entries]
    frozen = [(name, matrix.detach()) for name, matrix in weights.frozen if not is_dtensor(matrix)]
    section = _as_json(_section(options))
    new = _loading.native_rule(options)
    try:
        return new(section, options, start, tensors, frozen, _as_json(groups), is_low_precision)
    except ValueError as error:
        raise ValueError(reword(str(error))) from None


def filled_in(rule: "Rule") -> Options:
    """The rule's own options, under the names that a parameter group has them by."""
    names = {"name": "rule", "step_size": "lr"}
    return {names.get(key, key): value for key, value in json.loads(rule.section()).items()}

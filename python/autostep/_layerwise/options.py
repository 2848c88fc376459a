"""The options `schedule` and `pretrained`."""

import dataclasses
import difflib
import fnmatch
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

_DECAYS = ("constant", "cosine", "linear", "step", "inverse_sqrt", "inverse")
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def _hint(typed: object, known: Iterable[str]) -> str:
    return "".join(
        f"Did you mean `{one}`? " for one in difflib.get_close_matches(str(typed), known, 1)
    )


def check_names(what: str, given: Iterable[object], known: Sequence[str]) -> None:
    for name in given:
        if name not in known:
            raise ValueError(
                f"unknown {what} `{name}`. {_hint(name, known)}Valid here: {', '.join(known)}"
            )


def some_of(names: Sequence[str], most: int) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(f"`{name}`" for name in names[:most]) + more


@dataclasses.dataclass
class Schedule:
    name: str = "constant"
    warmup: int = 0
    steps: int | None = None
    every: int | None = None
    factor: float = 0.1

    @staticmethod
    def read(written: Any, total_steps: int | None) -> "Schedule":
        given = written if isinstance(written, Mapping) else {"name": written}
        given = {key: value for key, value in given.items() if value is not None}
        check_names("key of `schedule`", given, [one.name for one in dataclasses.fields(Schedule)])
        for key in given.keys() - {"name"}:
            value, is_whole = given[key], key != "factor"
            is_valid = isinstance(value, numbers.Real) and math.isfinite(value)
            is_valid = is_valid and (value > 0 or (key == "warmup" and value == 0))
            if not is_valid or (is_whole and value % 1):
                wanted = "a whole number" if is_whole else "a number"
                least = "of 0 or more" if key == "warmup" else "above 0"
                raise ValueError(f"`schedule.{key}` must be {wanted} {least}, and is {value!r}")
            given[key] = int(value) if is_whole else float(value)
        schedule = Schedule(**given)
        check_names("schedule", [schedule.name], _DECAYS)
        if schedule.every and schedule.name != "step":
            raise ValueError(
                "`schedule.every` is for the `step` schedule. Remove it, or set `schedule.name`"
            )
        needs_length = schedule.name in ("cosine", "linear", "step") and not schedule.every
        if needs_length and not (schedule.steps or total_steps):
            raise ValueError("this schedule must know the run's length. Pass `steps`")
        return schedule

    def after(self, taken: int, total_steps: int | None) -> float:
        """The factor on the next step."""
        t, length = taken - self.warmup, max((self.steps or total_steps or 0) - self.warmup, 1)
        if t < 0:
            return (taken + 1) / self.warmup
        if self.name == "step":
            return self.factor ** (t // (self.every or math.ceil(length / 3)))
        progress = min(t / length, 1)
        return {
            "constant": 1.0,
            "cosine": (1 + math.cos(math.pi * progress)) / 2,
            "linear": 1 - progress,
            "inverse_sqrt": 1 / math.sqrt(t + 1),
            "inverse": 1 / (t + 1),
        }[self.name]


def _modules_and_itself(name: str) -> list[str]:
    parts = name.split(".")
    return [".".join(parts[: count + 1]) for count in range(len(parts))]


def _matches(written: str, name: str) -> bool:
    pattern = written.removeprefix("!").rstrip(".")
    return any(fnmatch.fnmatchcase(one, pattern) for one in _modules_and_itself(name))


def read_pretrained(written: Any, names: Sequence[str]) -> Callable[[str], bool | None]:
    """Gives what was said of the tensor of a name. Each pattern must match one of the `names`."""
    if written is None:
        return lambda _: None
    patterns = [str(one) for one in (written if isinstance(written, list | tuple) else [written])]
    if len(patterns) == 1 and (flag := _FLAGS.get(patterns[0].lower())) is not None:
        return lambda _: flag
    for pattern in patterns:
        if not any(_matches(pattern, name) for name in names):
            hint = _hint(pattern, {one for name in names for one in _modules_and_itself(name)})
            outermost = list(dict.fromkeys(name.split(".")[0] for name in names))
            raise ValueError(
                f"in `pretrained`: `{pattern}` matches no weight. {hint}The names start with "
                f"{some_of(outermost, 12)}"
            )

    def is_chosen(name: str) -> bool:
        # The last that matches decides. If the first only excludes, all the rest is meant.
        last = next((one for one in reversed(patterns) if _matches(one, name)), None)
        if last is None:
            return bool(patterns) and patterns[0].startswith("!")
        return not last.startswith("!")

    return is_chosen

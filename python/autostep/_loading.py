"""The native half, which is loaded only for a rule that needs it."""

import importlib.util
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch

if TYPE_CHECKING:
    from ._native import Rule

_TORCH = "2.15.0"


def native_rule(options: Mapping[str, Any]) -> "type[Rule]":
    if importlib.util.find_spec("._native", __package__) is None:
        wanted = f"the rule `{options['rule']}`"
        if options["full_batch"]:
            wanted = "full_batch=True"
        elif options.get("method") == "layerwise":
            wanted = "a state dict that the native half wrote"
        elif options.get("method"):
            wanted = f"the method `{options['method']}`"
        raise ImportError(
            f"this autostep has only `auto` on mini-batches. For {wanted}, install the one with "
            f"every rule, which needs Rust and torch {_TORCH}: in a checkout, pip install ./python"
        )
    # Before it is loaded, which with another libtorch could crash.
    if torch.__version__.split("+")[0] != _TORCH:
        raise ImportError(
            f"autostep's native rules were built for torch {_TORCH}, and this is torch "
            f"{torch.__version__}. Use `auto` on mini-batches, or pip install torch=={_TORCH}"
        )
    try:
        from ._native import Rule
    except ImportError as error:
        raise ImportError(
            f"autostep's native half didn't load with the torch in {torch.__path__[0]}: {error}. "
            "Install autostep again, with pip's --no-cache-dir, so that it is built for this torch"
        ) from None
    return Rule

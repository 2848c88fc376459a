"""`layerwise`, which `auto` takes on mini-batches, in plain PyTorch.

It is src/rule/methods/layerwise/ written a second time, and tests hold it to that one step for
step. The constants have the same names there, with their reasons.
docs/reference/auto.md has the formulas.
"""

from .engine import Layerwise

__all__ = ["Layerwise"]

"""Finding the model that some parameters belong to."""

import gc
import inspect
import itertools
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from ._engine import warn


def behind(params: Any) -> nn.Module | None:
    """The model, if the optimizer was given that or its `parameters()`."""
    # That is a generator, which holds its model until it is spent.
    if inspect.isgenerator(params):
        params = inspect.getgeneratorlocals(params).get("self", params)
    return params if isinstance(params, nn.Module) else None


def is_compiled(model: object) -> bool:
    return isinstance(model, nn.Module) and "_orig_mod" in model._modules


def wrappers(model: nn.Module) -> list[nn.Module]:
    """`model` and whatever DistributedDataParallel or torch.compile has wrapped in it."""
    if isinstance(model, nn.parallel.DistributedDataParallel):
        return [model, *wrappers(model.module)]
    return [model, *wrappers(model.get_submodule("_orig_mod"))] if is_compiled(model) else [model]


class Holdings:
    """Which of some parameters each module holds, in itself or below."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self._wanted = set(map(id, parameters))
        self._found: dict[int, set[int]] = {}

    def of(self, module: nn.Module) -> set[int]:
        if id(module) not in self._found:
            # One that is still being built has neither dict.
            own = vars(module).get("_parameters", {}).values()
            held = self._found[id(module)] = self._wanted.intersection(map(id, own))
            for child in vars(module).get("_modules", {}).values():
                held.update(self.of(child) if child is not None else ())
        return self._found[id(module)]


def holding(parameters: Sequence[Tensor]) -> list[nn.Module]:
    """The outermost modules that hold the parameters: as few as will do, the largest first.

    A list is all that Hugging Face's Trainer and most scripts give an optimizer, and a parameter
    doesn't know its module. So this looks through the objects that Python's collector lists.
    """
    if not any(isinstance(one, nn.Parameter) for one in parameters):
        return []
    holdings = Holdings(parameters)
    # Not isinstance, which would wake lazy objects and trip over dead proxies.
    objects, is_module = gc.get_objects(), type.__subclasscheck__.__get__(nn.Module)
    modules = itertools.compress(objects, map(is_module, map(type, objects)))
    holders = [module for module in modules if holdings.of(module)]
    inner = {id(child) for module in holders for child in module.children()}
    outermost = [module for module in holders if id(module) not in inner]
    outermost.sort(key=lambda one: (-len(holdings.of(one)), -len(list(one.modules()))))
    found: list[nn.Module] = []
    covered: set[int] = set()
    for module in outermost:
        if not holdings.of(module) <= covered:
            found.append(module)
            covered |= holdings.of(module)
    return found


def joined(models: Sequence[nn.Module]) -> nn.Module | None:
    """One module that names the parameters of them all, as they were before any wrapping."""
    inner = [wrappers(model)[-1] for model in models]
    return nn.ModuleList(inner) if len(inner) > 1 else next(iter(inner), None)


def check_in_use(parameters: Sequence[Tensor], model: nn.Module | None) -> None:
    """After a step that did nothing."""
    if all(one.grad is None and isinstance(one, nn.Parameter) for one in parameters):
        fix = "Make the optimizer after fully_shard, or whatever else replaces the parameters"
        if model is None and not holding(parameters):
            warn(f"no parameter has a gradient, and no model holds any of them. {fix}")
        elif model is not None and set(parameters).isdisjoint(model.parameters()):
            raise RuntimeError(f"the model no longer holds the optimizer's parameters. {fix}")

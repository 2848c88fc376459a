"""Ties a model to the optimizers that have two points for its weights, so that the model is scored
and saved at the output point without anyone having to ask."""

import functools
import sys
import weakref
from typing import Any

from torch import Tensor, nn

from ._stepper import Stepper


class _Hook(functools.partial[None]):
    """A hook that stays behind when its model is copied or pickled."""

    def __reduce__(self) -> tuple[Any, ...]:
        # Something must stand in its place. This does nothing, and loads without autostep.
        return functools.partial, (sys.audit, "autostep.hook")


class _Follower:
    """Stands in for a model's `train` method, which its `eval` calls too."""

    def __init__(self, model: nn.Module) -> None:
        self._model = weakref.ref(model)
        self._own_train = vars(model).get("train")
        #: Each stepper's optimizer and hooks. A stepper outlives its optimizer here, since a
        #: function that trains a model may return the model alone.
        self.steppers: dict[Stepper, tuple[weakref.ref[Any], list[Any]]] = {}

    def __call__(self, mode: bool = True) -> Any:
        model: Any = self._model()
        result = self._own_train(mode) if self._own_train else type(model).train(model, mode)
        for stepper, (optimizer, _) in list(self.steppers.items()):
            if optimizer() is None:
                self.release(stepper)
            else:
                stepper.follow(is_training=mode)
        return result

    def release(self, stepper: Stepper) -> None:
        stepper.show(output=True)
        for hook in self.steppers.pop(stepper)[1]:
            hook.remove()

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Follower":
        # Without a reference back to the copy, which is then freed as soon as it is dropped.
        model: Any = self._model()
        return _Follower(memo.get(id(model), model))

    def __reduce__(self) -> tuple[Any, ...]:
        model: Any = self._model()
        return functools.partial, (type(model).train, model)


def attach(model: nn.Module, stepper: Stepper, optimizer: object) -> None:
    follower = vars(model).get("train")
    if not isinstance(follower, _Follower):
        follower = vars(model)["train"] = _Follower(model)
    if stepper in follower.steppers:
        return
    save, load = _Hook(_save, stepper, weakref.WeakValueDictionary()), _Hook(_load, stepper)
    # Through the class, since a TorchScript module refuses what works.
    hooks = [nn.Module.register_load_state_dict_post_hook(model, load)]
    # On each module, since a part of the model may be saved alone.
    hooks += [nn.Module.register_state_dict_post_hook(one, save) for one in model.modules()]
    follower.steppers[stepper] = (weakref.ref(optimizer), hooks)


def release(model: nn.Module, parameters: list[Tensor]) -> None:
    """Leaves the weights at the result of any earlier optimizer of these parameters."""
    taken = set(parameters)
    methods = (vars(module).get("train") for module in model.modules())
    for follower in (method for method in methods if isinstance(method, _Follower)):
        for stepper in list(follower.steppers):
            if not taken.isdisjoint(stepper.weights.parameters):
                follower.release(stepper)


def _save(
    stepper: Stepper,
    given: "weakref.WeakValueDictionary[int, Tensor]",
    module: nn.Module,
    state_dict: dict[str, Any],
    prefix: str,
    _metadata: Any,
) -> None:
    own = list(module.named_parameters(recurse=False, remove_duplicate=False))
    if not own or stepper.is_at_output or stepper.is_stepping or not stepper.has_stepped:
        return
    indices = {one: index for index, one in enumerate(stepper.weights.parameters)}
    for name, one in own:
        # With keep_vars, the parameter itself is wanted.
        if one in indices and state_dict.get(prefix + name, one) is not one:
            value = stepper.value(indices[one], output=True)
            # Tied weights stay one tensor.
            twin = given.get(id(one))
            if twin is not None and _are_same(twin, value):
                value = twin
            state_dict[prefix + name] = given[id(one)] = value


def _are_same(one: Tensor, other: Tensor) -> bool:
    return (one.dtype, one.device) == (other.dtype, other.device) and one.equal(other)


def _load(stepper: Stepper, *_: Any) -> None:
    stepper.show(output=stepper.is_at_output)

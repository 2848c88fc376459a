"""Ties a model to an optimizer that has two points for its weights, so that the model is scored
and saved at the output point without anyone having to ask."""

import functools
import sys
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ._engine import Engine, warn
from ._models import Holdings

#: Those that fold an adapter into the weight beside it, as PEFT's layers name them.
_MERGES = ("merge", "unmerge")

_attached: "weakref.WeakSet[ModelHooks]" = weakref.WeakSet()


class _Hook(functools.partial[None]):
    """A hook that stays behind when its model is copied or pickled."""

    def __reduce__(self) -> tuple[Any, ...]:
        # Something must stand in its place. This does nothing, and loads without autostep.
        return functools.partial, (sys.audit, "autostep.hook")


class _Method:
    """Stands in for a module's method that needs the weights at the output point."""

    def __init__(self, module: nn.Module, name: str) -> None:
        self._module, self._name = weakref.ref(module), name
        self._own = vars(module).get(name)
        self.listeners: list[ModelHooks] = []

    def _original(self) -> Callable[..., Any]:
        module = self._module()
        return self._own or functools.partial(getattr(type(module), self._name), module)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        for hooks in self.listeners:
            hooks.peek()
        return self._original()(*arguments, **keywords)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Method":
        # Without a reference back to the copy, which is then freed as soon as it is dropped.
        module: Any = self._module()
        return type(self)(memo.get(id(module), module), self._name)

    def __reduce__(self) -> tuple[Any, ...]:
        module = self._module()
        return functools.partial, (getattr(type(module), self._name), module)


class _Train(_Method):
    """Stands in for `train`, which `eval` calls too."""

    def __call__(self, mode: bool = True) -> Any:
        # Some adapters merge themselves as the mode changes, so that happens at the output point.
        listeners = list(self.listeners)
        for hooks in () if mode else listeners:
            hooks.note_mode(self._module(), is_training=False)
        result = self._original()(mode)
        for hooks in listeners if mode else ():
            hooks.note_mode(self._module(), is_training=True)
        return result


class ModelHooks:
    """It outlives its optimizer, since a function that trains a model may return the model alone."""

    def __init__(self, engine: Engine, optimizer: object, models: Sequence[nn.Module]) -> None:
        self.engine, self._optimizer = engine, weakref.ref(optimizer)
        self._weights = engine.weights
        self._models = [weakref.ref(model) for model in models]
        self._trained = set(engine.weights.parameters)
        self._handles: list[Any] = []
        # Weakly, or a cycle would keep the state until the collector next runs.
        self._methods: weakref.WeakSet[_Method] = weakref.WeakSet()
        #: While the weights are at the output point only to be read: the hooks that will end that.
        self._alarms: list[Any] = []
        self._had_grads = False
        holdings = Holdings(engine.weights.parameters)
        modules = [(one, model) for model in models for one in model.modules() if holdings.of(one)]
        self._modules = [weakref.ref(module) for module, _ in modules]
        for module, model in modules:
            self._attach(module, is_whole=holdings.of(module) == holdings.of(model))
        _attached.add(self)

    def is_current(self, engine: Engine) -> bool:
        return self in _attached and engine is self.engine and engine.weights is self._weights

    def _attach(self, module: nn.Module, *, is_whole: bool) -> None:
        # `_apply` casts and moves, after which the other point could not be told any more.
        names = ["train", "_apply"] if is_whole else []
        for name in names + [one for one in _MERGES if callable(getattr(type(module), one, None))]:
            method = vars(module).get(name)
            if not isinstance(method, _Method):
                method = vars(module)[name] = (_Train if name == "train" else _Method)(module, name)
            method.listeners.append(self)
            self._methods.add(method)
        # On each module, since a part may be saved alone. Through the class, since a TorchScript
        # module refuses what works.
        if not self._trained.isdisjoint(module.parameters(recurse=False)):
            self._handles += [
                nn.Module.register_state_dict_pre_hook(module, _Hook(self._before_saving)),
                nn.Module.register_state_dict_post_hook(module, _Hook(self._after_saving)),
                nn.Module._register_load_state_dict_pre_hook(
                    module, _Hook(self._before_loading), True
                ),
            ]

    def detach(self) -> None:
        _attached.discard(self)
        self._disarm()
        for hook in self._handles:
            hook.remove()
        for method in self._methods:
            method.listeners.remove(self)
        self._methods.clear()
        self._handles, self._modules = [], []

    def release(self) -> None:
        """Leaves the weights at the output point for good."""
        self.show(output=True)
        self.detach()

    def show(self, *, output: bool) -> None:
        has_new_grads = self._alarms and not self._had_grads and self._has_grads()
        self.engine.is_in_doubt |= bool(self._alarms)
        self._disarm()
        if output != self.engine.is_at_output:
            self._reshard()
        self.engine.show(output=output)
        if has_new_grads:
            warn(
                "a gradient was taken while state_dict() had left the output point in the weights. "
                "Save after step(), or call optimizer.train() after saving"
            )

    def follow(self, *, is_training: bool) -> None:
        if self.engine.follows_mode:
            self.show(output=not is_training)

    def models(self) -> list[nn.Module]:
        return [model for reference in self._models if (model := reference()) is not None]

    def note_mode(self, module: nn.Module | None, *, is_training: bool) -> None:
        if self._optimizer() is None:
            return self.release()
        models = self.models()
        others = (one for one in models if len(models) > 1 and module not in set(one.modules()))
        self.follow(is_training=is_training or any(model.training for model in others))

    def peek(self) -> None:
        """Shows the output point until training goes on."""
        if self._modules and not self.engine.is_stepping:
            self._arm()
            self.engine.show(output=True)

    @property
    def is_peeking(self) -> bool:
        return bool(self._alarms)

    def wake(self) -> None:
        """Ends a `peek`."""
        if self.is_peeking:
            self.follow(is_training=True)

    def _arm(self) -> None:
        if not self._alarms and not self.engine.is_at_output and self.engine.has_stepped:
            self._had_grads = self._has_grads()
            alarm = _Hook(self._before_forward)
            self._alarms = [
                nn.Module.register_forward_pre_hook(module, alarm, prepend=True)
                for module in self._living()
            ]

    def _disarm(self) -> None:
        for alarm in self._alarms:
            alarm.remove()
        self._alarms = []

    def _living(self) -> Iterable[nn.Module]:
        return (module for reference in self._modules if (module := reference()) is not None)

    def _has_grads(self) -> bool:
        return any(one.grad is not None for one in self._trained)

    def _reshard(self) -> None:
        """FSDP2 keeps gathered copies of some weights after a forward pass with no backward."""
        fsdp = sys.modules.get("torch.distributed.fsdp")
        for module in self._living() if fsdp else ():
            if isinstance(module, getattr(fsdp, "FSDPModule", ())):
                module.reshard()  # type: ignore[operator]

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _before_forward(self, module: nn.Module, *_: Any) -> None:
        if module.training:
            self.wake()

    def _before_saving(self, _module: nn.Module, _prefix: str, keep_vars: bool) -> None:
        # With keep_vars, the parameters themselves are wanted, as by a tracer.
        if not keep_vars:
            self.peek()

    def _own(self, module: nn.Module, state_dict: dict[str, Any], prefix: str) -> dict[str, Tensor]:
        named = module.named_parameters(prefix[:-1], recurse=False, remove_duplicate=False)
        return {name: one for name, one in named if one in self._trained and name in state_dict}

    def _after_saving(self, module: nn.Module, state_dict: Any, prefix: str, _: Any) -> None:
        for name, one in self._own(module, state_dict, prefix).items():
            if state_dict[name] is not one:
                self.engine.lent_weights.note(state_dict[name])

    def _before_loading(self, module: nn.Module, state_dict: Any, prefix: str, *_: Any) -> None:
        self.engine.note_loading(self._own(module, state_dict, prefix).values())
        # It may be the run's own output point, and then training goes on from the other.
        self._arm()


def release(parameters: Sequence[Tensor]) -> None:
    """Leaves the weights at the result of any earlier optimizer of these parameters."""
    for hooks in list(_attached):
        if not hooks._trained.isdisjoint(parameters):
            hooks.release()

"""The `torch.optim.Optimizer`."""

import weakref
from collections.abc import Callable, Iterable
from typing import Any, Literal, TypeVar, overload

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from . import _batch_norm, _groups, _model_hooks, _models, _sharding, _state_dict
from ._driver import Driver
from ._engine import Engine, warn
from ._evaluation import Closure
from ._layerwise import Layerwise
from ._stepper import Stepper
from ._weights import Weights, gather

Loss = TypeVar("Loss")

_PICKLED = [
    "_model",
    "_looks_for_modules",
    "_ranks",
    "_parameters",
    "_stepper",
    "_keys",
    "_scalars",
]


class Optimizer(torch.optim.Optimizer):
    """Trains a model by one of autostep's step rules.

    ::

        optimizer = autostep.Optimizer(model)
        for inputs, targets in loader:
            optimizer.zero_grad()
            loss_fn(model(inputs), targets).backward()
            optimizer.step()
        model.eval()

    Some rules, `auto` among them, take their gradients at one point and give another as their
    result: the output point. `model.eval()` and `model.state_dict()` give that one.

    Args:
        params: the model, its `parameters()`, or a list of parameters or of groups. A group may
            have its own `weight_decay`, and an `lr`, which `auto` takes as a factor on its own step.
        rule: a rule's name, as in a spec.
        batch_size: the samples in a step, over all ranks and accumulated batches. `auto` scales
            the steps of new weights by it, and does well without.
        full_batch: says that the loss is the same function at every step, as many rules need.
        steps: the steps that a `schedule` spans.
        f_star: the least value of the loss, for the rules that need it.
        weight_decay: as AdamW's, under `auto` on mini-batches and under `adamw` and its kin. For
            the other rules it adds half this times the weights' squared norm to the loss.
        process_group: the ranks that train this model together, whose losses are averaged. If
            None, DistributedDataParallel's or else all. False if this rank trains alone.
        **options: the rule's options, such as `pretrained`, `gamma` or `lr`.

    Raises:
        ValueError: if the rule or an option is unknown, or an option is out of range.
    """

    def __init__(
        self,
        params: nn.Module | ParamsT,
        rule: str = "auto",
        *,
        batch_size: int | None = None,
        full_batch: bool = False,
        steps: int | None = None,
        f_star: float | None = None,
        weight_decay: float = 0.0,
        process_group: "torch.distributed.ProcessGroup | Literal[False] | None" = None,
        **options: Any,
    ) -> None:
        if not isinstance(rule, str):
            raise TypeError(f"`rule` must be a name, such as 'adamw', and is {rule!r}")
        self._model: nn.Module | None = None
        self._wrapper: weakref.ref[nn.Module] | None = None
        self._ranks = process_group
        self._parameters: list[Tensor] = []
        model = _models.behind(params)
        # Parameters may be those of a part, and the closure may move other parts' statistics.
        self._looks_for_modules = model is not params and not _models.is_compiled(model)
        super().__init__(params.parameters() if isinstance(params, nn.Module) else params, {})
        _model_hooks.release(self._parameters)
        self._set_model(model)
        settings = {
            "batch_size": batch_size,
            "full_batch": bool(full_batch),
            "steps": steps,
            "f_star": f_star,
            "weight_decay": weight_decay,
        }
        self._stepper = self._new_engine({"rule": rule, **options, **settings})
        if self._stepper.has_two_points:
            _sharding.check_caller()
        self.defaults.update(self._stepper.filled_in(), **settings)
        if "method" not in options:
            # It is chosen again at the first step, when the parameters and the precision are final.
            self.defaults.pop("method", None)
        if self.defaults.get("lr") is None:
            self.defaults.pop("lr", None)
        self._keys = list(self.defaults)
        # Any other rule that sets its own step puts it here, for loggers.
        self.defaults.setdefault("lr", 1.0 if _groups.takes_factors(self.defaults) else 0.0)
        are_plain = all(group.keys() <= {"params", "param_names"} for group in self.param_groups)
        for group in self.param_groups:
            group.update({**self.defaults, **group})
        if not are_plain:
            self._prepare(is_low_precision=False, may_search=False)
        self._scalars: dict[str, float] = {}
        self._watch()

    def _new_engine(self, options: _groups.Options) -> Engine:
        if not _groups.is_written_in_pytorch(options):
            return Stepper(self._weights(may_search=False), options)
        # Patterns need the names at once. Otherwise the search waits until the model is final.
        has_patterns = not isinstance(options.get("pretrained"), bool | None)
        return Layerwise(self._weights(may_search=has_patterns), options, self.state)

    def _set_model(self, model: nn.Module | None) -> None:
        if self._model is None and model is not None:
            *outer, self._model = _models.wrappers(model)
            self._wrapper = weakref.ref(model)
            for wrapper in outer:
                if isinstance(wrapper, nn.parallel.DistributedDataParallel) and self._ranks is None:
                    self._ranks = wrapper.process_group

    def _watch(self) -> None:
        """Sets up what is no part of the state."""
        self._mark_state()
        self._driver = Driver(self._stepper, self._parameters, self._ranks)
        self._hooks: _model_hooks.ModelHooks | None = None
        self._norms: dict[_batch_norm.Norm, bool] | None = None
        self._reminder = weakref.finalize(self, _remind, self._stepper)

    def _models(self) -> list[nn.Module]:
        """Those that hold the parameters, with their wrappers."""
        if self._model is None:
            return _models.holding(self._parameters)
        wrapper = self._wrapper() if self._wrapper else None
        return [self._model if wrapper is None else wrapper]

    def _weights(self, *, may_search: bool) -> Weights:
        is_given = self._model is not None
        model = _models.joined(self._models()) if may_search and not is_given else self._model
        return gather(self.param_groups, model, is_given=is_given)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Adds parameters to train. If the rule has taken steps, it starts anew."""
        if self.param_groups and self.defaults:
            # The first group's values, which a scheduler may have changed.
            inherited = {key: self.param_groups[0][key] for key in self._keys}
            param_group = {"lr": self.defaults["lr"]} | inherited | param_group
        super().add_param_group(param_group)
        self._parameters += self.param_groups[-1]["params"]

    @property
    def scalars(self) -> dict[str, float]:
        """What the rule reported of its last step, such as `step_size` and `smoothness`."""
        return dict(self._stepper.scalars() or self._scalars)

    @overload
    def step(self, closure: None = None, *, loss: Tensor | float | None = None) -> None: ...

    @overload
    def step(self, closure: Callable[[], Loss]) -> Loss: ...

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def step(self, closure: Closure | None = None, *, loss: Tensor | float | None = None) -> Any:
        """Takes one step, and returns what the closure first returned.

        Args:
            closure: zeroes the gradients, computes the loss, calls `backward()` and returns the
                loss. Some rules need one, and call it several times. If it raises, the weights,
                the buffers and the rule are left as they were.
            loss: the loss behind `.grad`, if no `backward()` put the gradient there.

        Raises:
            FloatingPointError: if the gradient is not finite, or a loss that the rule reads. Nothing
                has changed then, and the next batch may be tried. `auto` on mini-batches skips
                such a step with a warning, and raises only at the twentieth in a row.
        """
        stepper = self._stepper
        if stepper.is_stepping:
            raise RuntimeError("step() was called from inside its own closure")
        if stepper.is_in_eval and stepper.has_two_points:
            raise RuntimeError("the weights are at the output point. Call optimizer.train() first")
        self._read_groups()
        _sharding.check_replacements(stepper.weights.parameters, self._parameters)
        self._wake()
        was_at_output = stepper.is_at_output
        if closure is None:
            self._driver.from_grads(self._prepare, loss)
            result = None
        else:
            self._follow_mode(is_training=True)
            result = self._driver.by_closure(
                self._prepare, closure, self._model, self._looks_for_modules
            )
        self._report()
        self._attend_to_model(was_at_output=was_at_output and closure is None)
        return result

    def _read_groups(self) -> None:
        """accelerate puts sharded parameters into them, in place of those that we were given."""
        self._parameters[:] = (one for group in self.param_groups for one in group["params"])

    def _prepare(self, is_low_precision: bool, *, may_search: bool = True) -> None:
        stepper, options = self._stepper, _groups.read(self.param_groups, self._keys)
        if isinstance(stepper, Layerwise):
            # A script may put a new dict there, to start anew.
            stepper.state = self.state
            may_search = may_search or not isinstance(options.get("pretrained"), bool | None)
        else:
            may_search = False
        stepper.prepare(
            self._parameters,
            lambda: self._weights(may_search=may_search),
            options,
            is_low_precision=is_low_precision,
        )

    def _report(self) -> None:
        earlier = self._scalars
        if isinstance(self._stepper, Stepper):
            self._scalars = self._stepper.scalars()
        if _groups.takes_factors(self.param_groups[0]):
            _groups.note_peaks(self.param_groups)
            if _groups.has_learning_rates(self.param_groups):
                warn(
                    f"{self.defaults['rule']} sets its own step, and a group's `lr` is a factor on "
                    "it. One under 0.01 is taken for another optimizer's: only its decay counts"
                )
        elif "lr" not in self._keys:
            if self.param_groups[0]["lr"] != earlier.get("step_size", 0.0):
                warn(f"{self.defaults['rule']} sets its own step, so `lr` has no effect")
            for group in self.param_groups:
                group["lr"] = self._scalars.get("step_size", 0.0)

    def _attend_to_model(self, *, was_at_output: bool) -> None:
        model = self._model
        if not self._stepper.has_stepped:
            _models.check_in_use(self._parameters, model)
            return
        self._follow_model()
        if self._norms is None:
            found = [model] if model is not None else self._hooks.models() if self._hooks else []
            self._norms = {layer: True for one in found for layer in _batch_norm.layers_of(one)}
        self._norms = {layer: layer.training for layer in self._norms}
        if self._stepper.has_two_points and (
            was_at_output if model is None else not model.training
        ):
            warn(
                "step() was called on a model in eval mode, where it holds the output point. Call "
                "model.train() before training, or optimizer.eval() before scoring"
            )

    def _follow_model(self) -> None:
        stepper, hooks = self._stepper, self._hooks
        if hooks and hooks.is_current(stepper):
            return
        if hooks:
            hooks.detach()
        self._hooks = None
        if stepper.has_stepped and stepper.has_two_points:
            models = self._models()
            self._hooks = _model_hooks.ModelHooks(stepper, self, models)
            if models:
                self._reminder.detach()

    def _follow_mode(self, *, is_training: bool) -> None:
        if self._stepper.follows_mode:
            (self._hooks or self._stepper).show(output=not is_training)

    @property
    def _is_peeking(self) -> bool:
        return self._hooks is not None and self._hooks.is_peeking

    def _wake(self) -> None:
        if self._hooks:
            self._hooks.wake()

    def zero_grad(self, set_to_none: bool = True) -> None:
        """As PyTorch's. It also tells that training goes on after a `state_dict()`."""
        self._wake()
        super().zero_grad(set_to_none)

    def eval(self) -> None:
        """Puts the rule's output point into the weights, where it stays until :meth:`train`."""
        (self._hooks or self._stepper).show(output=True)
        self._stepper.is_in_eval = True
        self._reminder.detach()

    def train(self) -> None:
        """Puts back the weights that training goes on from."""
        (self._hooks or self._stepper).show(output=False)
        self._stepper.is_in_eval = False

    def refresh_batch_norm(
        self, batches: Iterable[Any], forward: Callable[[Any], Any] | None = None
    ) -> None:
        """Measures BatchNorm's running statistics at the output point, as means over `batches`.

        Layers that were in eval mode at the last step keep theirs. No mode is changed.

        Args:
            batches: some training batches. A few thousand samples are enough.
            forward: runs the model on a batch. If None, the model is called on the batch, or on
                its first item if it is a tuple or a list.
        """
        models, stepper = self._models(), self._stepper
        if len(models) != 1:
            raise RuntimeError("this needs the model. Pass it to Optimizer, in place of a list")
        model, device = _models.wrappers(models[0])[-1], stepper.weights.parameters[0].device

        def on_inputs(batch: Any) -> Any:
            inputs = batch[0] if isinstance(batch, tuple | list) else batch
            return model(inputs.to(device) if torch.is_tensor(inputs) else inputs)

        layers = [one for one in _batch_norm.layers_of(model) if (self._norms or {}).get(one, True)]
        self._wake()
        was_at_output = stepper.is_at_output
        stepper.show(output=True)
        try:
            if layers:
                _batch_norm.refresh(model, layers, batches, forward or on_inputs)
        finally:
            stepper.show(output=was_at_output)

    def state_dict(self) -> dict[str, Any]:
        """All that :meth:`load_state_dict` needs to go on exactly, in either mode.

        It shares the optimizer's memory. If it is still held at the next step, it gets a copy, on
        the CPU.
        """
        stepper = self._stepper
        if stepper.is_stepping:
            raise RuntimeError("the optimizer can't be switched or saved from inside its closure")
        if self._hooks and isinstance(stepper, Layerwise):
            self._hooks.peek()
        self._read_groups()
        own = {"keys": list(self._keys), "scalars": self.scalars}
        return _state_dict.pack(super().state_dict(), own, stepper, self._parameters)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Goes on from a :meth:`state_dict`, with its options. That sets the trained weights too.

        Raises:
            ValueError: if it is another rule's or another model's. Nothing changes then.
        """
        own, entries = _state_dict.unpack(state_dict, self.defaults["rule"])
        groups, state, earlier = self.param_groups, self.state, self._stepper
        self._read_groups()
        # PyTorch would copy the state, and round it to the weights' dtype.
        super().load_state_dict({**state_dict, "state": {}})
        self.state = state
        try:
            stepper = self._loaded_engine(own, dict(zip(self._parameters, entries, strict=True)))
        except BaseException:
            self.param_groups = groups
            raise
        stepper.is_at_output, stepper.is_in_eval = earlier.is_at_output, earlier.is_in_eval
        self._stepper, self._keys, self._scalars = stepper, list(own["keys"]), dict(own["scalars"])
        if own["format"] == 1:
            _state_dict.upgrade(self.param_groups, self._keys, stepper)
        self._driver = Driver(stepper, self._parameters, self._ranks)
        if stepper is not earlier and self._reminder.detach():
            self._reminder = weakref.finalize(self, _remind, stepper)
        self._mark_state()
        was_peeking = self._is_peeking
        self._follow_model()
        if was_peeking:
            self._follow_mode(is_training=True)

    def _loaded_engine(self, own: dict[str, Any], entries: dict[Tensor, Any]) -> Engine:
        stepper = self._stepper
        if own["rule"] is not None:
            return Stepper.load(own["rule"], self._parameters, stepper)
        options = {key: self.param_groups[0][key] for key in own["keys"]}
        if isinstance(stepper, Layerwise) != _groups.is_written_in_pytorch(options):
            stepper = self._new_engine(options)
            stepper.is_at_output = self._stepper.is_at_output
        if isinstance(stepper, Layerwise) and "layerwise" in own:
            stepper.load(own["layerwise"], entries, self._parameters)
        else:
            stepper.has_stepped = False
        return stepper

    def _mark_state(self) -> None:
        """A native rule keeps its state itself. Finding none here, torch.distributed.checkpoint
        would have it made by a step on zeros."""
        if isinstance(self._stepper, Stepper):
            self.state.clear()
            self.state[self._parameters[0]] = {}

    def __getstate__(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in _PICKLED}
        own["_was_peeking"] = self._is_peeking
        if self._ranks:
            # A group can't be copied, so it goes by its name.
            own["_ranks"] = None if self._ranks is dist.group.WORLD else self._ranks.group_name
        return {**super().__getstate__(), **own, "_format": _state_dict.FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # load_state_dict comes through here too.
        if "_stepper" in state:
            if "_format" not in state:
                _state_dict.upgrade(self.param_groups, self._keys, self._stepper)
            if isinstance(state["_ranks"], str):
                groups: Any = dist.distributed_c10d
                self._ranks = groups._resolve_process_group(state["_ranks"])
            self._wrapper = None
            self._watch()
            if vars(self).pop("_was_peeking", False):
                self._follow_mode(is_training=True)
            # A model that holds its optimizer is not whole yet. The next step sees to that one.
            if hasattr(self._model, "_modules"):
                self._follow_model()


def _remind(stepper: Engine) -> None:
    if stepper.has_stepped and stepper.has_two_points:
        warn(
            "optimizer.eval() was never called, so the model was not scored or saved at the rule's "
            "result. Call it first, or give Optimizer the model"
        )

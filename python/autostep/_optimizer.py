"""The `torch.optim.Optimizer`."""

import inspect
import logging
import weakref
from collections.abc import Callable, Iterable
from typing import Any, Literal, TypeVar, overload

import torch
from torch import Tensor, nn
from torch._dynamo.eval_frame import OptimizedModule
from torch.optim.optimizer import ParamsT

from . import _batch_norm, _follower, _groups, _options
from ._driver import Driver
from ._evaluation import Closure
from ._stepper import Stepper, warn
from ._weights import Weights, describe, frozen_matrices

Loss = TypeVar("Loss")

_FORMAT = 2
_EARLIER_METHODS = ("relative_soap", "relative_step")
_PICKLED = [
    "_model",
    "_looks_for_modules",
    "_ranks",
    "_parameters",
    "_stepper",
    "_keys",
    "_scalars",
]


def _model_behind(params: nn.Module | ParamsT) -> nn.Module | None:
    # `model.parameters()` is a generator, which holds its model until it is spent.
    if inspect.isgenerator(params):
        params = inspect.getgeneratorlocals(params).get("self", params)
    return params if isinstance(params, nn.Module) else None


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
        params: the model, or its `parameters()`. A list of parameters or of groups will do, but
            then you must call :meth:`eval` before scoring or saving, and embeddings are taken for
            matrices. A group may have its own `weight_decay`, and an `lr`, which `auto` takes as
            a factor on its own step.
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
        self._ranks = process_group
        self._parameters: list[Tensor] = []
        model = _model_behind(params)
        # Parameters may be those of a part, and the closure may move other parts' statistics.
        self._looks_for_modules = model is not params and not isinstance(model, OptimizedModule)
        super().__init__(params.parameters() if isinstance(params, nn.Module) else params, {})
        self._set_model(model)
        settings = {
            "batch_size": batch_size,
            "full_batch": bool(full_batch),
            "steps": steps,
            "f_star": f_star,
            "weight_decay": weight_decay,
        }
        self._stepper = Stepper(self._weights(), {"rule": rule, **options, **settings})
        self.defaults.update(_options.filled_in(self._stepper.rule), **settings)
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
            self._prepare(is_rounded=False)
        self._scalars: dict[str, float] = {}
        self._watch()

    def _set_model(self, model: nn.Module | None) -> None:
        if self._model is not None or model is None:
            return
        if isinstance(model, nn.parallel.DistributedDataParallel):
            self._ranks = model.process_group if self._ranks is None else self._ranks
            self._set_model(model.module)
        elif isinstance(model, OptimizedModule):
            self._set_model(model._orig_mod)
        else:
            _follower.release(model, self._parameters)
            self._model = model

    def _watch(self) -> None:
        """Sets up what is no part of the state."""
        stepper = self._stepper
        self._driver = Driver(stepper, self._parameters, self._ranks)
        self._has_noted = False
        self._norms: dict[_batch_norm.Norm, bool] | None = None
        self._reminder = weakref.finalize(self, _remind, stepper)

    def _weights(self) -> Weights:
        names = [
            name
            for number, group in enumerate(self.param_groups)
            for name in group.get("param_names")
            or (f"{number}.{index:06}" for index in range(len(group["params"])))
        ]
        weights = Weights(self._parameters, describe(self._parameters, names, self._model))
        named = zip(names, self._parameters, strict=True)
        weights.frozen = frozen_matrices(
            named if self._model is None else self._model.named_parameters()
        )
        return weights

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
        return dict(self._scalars)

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
        if stepper.is_pinned and stepper.has_two_points:
            raise RuntimeError("the weights are at the output point. Call optimizer.train() first")
        if closure is None:
            self._driver.from_grads(self._prepare, loss)
            result = None
        else:
            result = self._driver.by_closure(
                self._prepare, closure, self._model, self._looks_for_modules
            )
        self._report()
        if self._model is not None:
            self._attend_to(self._model)
        return result

    def _prepare(self, is_rounded: bool) -> None:
        options = _groups.read(self.param_groups, self._keys)
        self._stepper.prepare(self._parameters, self._weights, options, is_rounded=is_rounded)

    def _report(self) -> None:
        stepper = self._stepper
        earlier, self._scalars = self._scalars, stepper.rule.scalars()
        if (note := stepper.rule.note()) and not self._has_noted:
            self._has_noted = True
            warn(_options.reword(note))
        if finding := stepper.rule.finding():
            # At this level it shows without any set-up, and unlike a warning it is never an error.
            logging.getLogger("autostep").warning("autostep: %s", finding)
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

    def _attend_to(self, model: nn.Module) -> None:
        layers = _batch_norm.layers_of(model) if self._norms is None else self._norms
        self._norms = {layer: layer.training for layer in layers}
        self._follow_model()
        if self._stepper.has_two_points and not model.training:
            warn(
                "step() was called on a model in eval mode, where it holds the output point. Call "
                "model.train() before training, or optimizer.eval() before scoring"
            )

    def _follow_model(self) -> None:
        if self._model is not None and self._stepper.has_two_points:
            self._reminder.detach()
            _follower.attach(self._model, self._stepper, self)

    def eval(self) -> None:
        """Puts the rule's output point into the weights, where it stays until :meth:`train`."""
        self._stepper.show(output=True)
        self._stepper.is_pinned = True
        self._reminder.detach()

    def train(self) -> None:
        """Puts back the weights that training goes on from."""
        self._stepper.show(output=False)
        self._stepper.is_pinned = False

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
        model, stepper = self._model, self._stepper
        if model is None:
            raise RuntimeError("this needs the model. Pass it to Optimizer, in place of a list")

        def on_inputs(batch: Any) -> Any:
            inputs = batch[0] if isinstance(batch, tuple | list) else batch
            return model(inputs.to(stepper.weights.device) if torch.is_tensor(inputs) else inputs)

        layers = [one for one in _batch_norm.layers_of(model) if (self._norms or {}).get(one, True)]
        was_at_output = stepper.is_at_output
        stepper.show(output=True)
        try:
            if layers:
                _batch_norm.refresh(model, layers, batches, forward or on_inputs)
        finally:
            stepper.show(output=was_at_output)

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that :meth:`load_state_dict` needs to go on exactly, in either mode."""
        own = {
            "format": _FORMAT,
            "keys": list(self._keys),
            "scalars": self.scalars,
            "rule": self._stepper.save(),
        }
        return {**super().state_dict(), "autostep": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Goes on from a :meth:`state_dict`, with its options. That sets the trained weights too.

        Raises:
            ValueError: if it is another rule's or another model's. Nothing changes then.
        """
        own, name = state_dict.get("autostep"), self.defaults["rule"]
        if own is None:
            raise ValueError("this is not the state dict of an autostep.Optimizer")
        if own["format"] > _FORMAT:
            raise ValueError("the state dict is from a later release. Upgrade autostep")
        if (saved := state_dict["param_groups"][0]["rule"]) != name:
            raise ValueError(f"the state dict is of the rule {saved}, and this optimizer of {name}")
        groups = self.param_groups
        super().load_state_dict(state_dict)
        try:
            if own["rule"] is None:
                self._stepper.has_stepped = False
            else:
                self._stepper.load(own["rule"], self._parameters)
        except BaseException:
            self.param_groups = groups
            raise
        self._keys, self._scalars = list(own["keys"]), dict(own["scalars"])
        if own["format"] == 1:
            self._upgrade()
        self._driver = Driver(self._stepper, self._parameters, self._ranks)
        self._follow_model()

    def _upgrade(self) -> None:
        """Format 1 had no factors in `lr`, and `auto` must keep the method that it had then."""
        method = self._stepper.method if self._stepper.has_stepped else None
        if method in _EARLIER_METHODS:
            self._keys = list(dict.fromkeys([*self._keys, "method"]))
            for group in self.param_groups:
                group["method"] = method
        elif _groups.takes_factors(self.param_groups[0]):
            for group in self.param_groups:
                group.update({key: 1.0 for key in ("lr", "initial_lr") if key in group})

    def __getstate__(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in _PICKLED}
        return {**super().__getstate__(), **own, "_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # load_state_dict comes through here too.
        if "_stepper" in state:
            if "_format" not in state:
                self._upgrade()
            self._watch()
            # A model that holds its optimizer is not whole yet. The next step sees to that one.
            if hasattr(self._model, "_modules"):
                self._follow_model()


def _remind(stepper: Stepper) -> None:
    if stepper.has_stepped and stepper.has_two_points:
        warn(
            "optimizer.eval() was never called, so the model was not scored or saved at the rule's "
            "result. Call it first, or give Optimizer the model in place of a list"
        )

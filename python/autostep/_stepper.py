"""A running rule, and which of its points the weights hold."""

import contextlib
import copy
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from . import _options
from ._options import Options
from ._weights import Entry, Weights

#: From whether the gradient is wanted, and a vector if the Hessian's product with it is, to the
#: loss at the present weights and that result.
Evaluate = Callable[[bool, Tensor | None], tuple[float, Tensor | None]]


def warn(message: str) -> None:
    warnings.warn(f"autostep: {message}", stacklevel=1)


@contextlib.contextmanager
def own_arithmetic() -> Iterator[None]:
    # A vector that was made in inference mode could never be changed outside it.
    with torch.inference_mode(False), torch.no_grad():
        yield


def _is_split(tensors: dict[str, Tensor]) -> bool:
    """Whether a rule's state is kept group by group, which format 1 never did."""
    return any(name.startswith("rule.group.") for name in tensors)


class Stepper:
    """The rule has its own vectors. Each step takes in any edit of the weights, and writes them."""

    def __init__(self, weights: Weights, options: Options, *, is_rounded: bool = False) -> None:
        #: Whether the weights hold the output point, and whether that was asked for by name.
        self.is_at_output = self.is_pinned = False
        self.is_stepping = False
        self.start(weights, options, is_rounded=is_rounded)

    @own_arithmetic()
    def start(self, weights: Weights, options: Options, *, is_rounded: bool) -> None:
        """Starts the rule anew, from the present weights."""
        start, is_rounded = weights.flatten(weights.parameters), is_rounded or weights.is_half
        self.rule = _options.build(options, start, weights, is_rounded=is_rounded)
        self.weights, self.options, self.is_rounded = weights, copy.deepcopy(options), is_rounded
        self.needs_closure, self.needs_loss = self.rule.needs_closure(), self.rule.needs_loss()
        self.has_two_points = len(self.rule.iterates()) > 1
        self.has_stepped = False
        #: The parameters that the rule moves: those that the loss has used.
        self.is_moved = [False] * len(weights.parameters)

    @own_arithmetic()
    def prepare(
        self,
        parameters: list[Tensor],
        gather: Callable[[], Weights],
        options: Options,
        *,
        is_rounded: bool,
    ) -> None:
        """Brings the rule up to date with the parameters and the options, before a step."""
        if self.has_stepped and self.weights.is_outdated(parameters):
            warn(
                f"parameters were added, unfrozen, moved or cast, so {options['rule']} starts anew "
                "from the present weights"
            )
            self.has_stepped = False
        if not self.has_stepped:
            # Until now the weights could be loaded, moved, or broadcast from another rank.
            is_rounded |= self.is_rounded and not self.weights.is_half
            self.start(gather(), options, is_rounded=is_rounded)
        elif options != self.options:
            self._rebuild(self._pinned(options), self.rule.output(), self.rule.save())
            self.options = copy.deepcopy(options)
        self._take_in_edits()

    def _rebuild(self, options: Options, start: Tensor, tensors: dict[str, Tensor]) -> None:
        rule = _options.build(
            options, start, self.weights, is_rounded=self.is_rounded, may_split=_is_split(tensors)
        )
        rule.restore(tensors)
        self.rule = rule
        self.needs_closure, self.needs_loss = rule.needs_closure(), rule.needs_loss()

    @property
    def method(self) -> str | None:
        """The one that `auto` chose."""
        return _options.filled_in(self.rule).get("method")

    def _pinned(self, options: Options) -> Options:
        """With the method, since a later release may choose another."""
        return {**options, "method": self.method}

    def _point(self, output: bool) -> Tensor:
        return self.rule.output() if output else self.rule.iterates()[0]

    def _take_in_edits(self) -> None:
        """Where something else has changed a weight, every sequence of the rule gets that value."""
        weights = self.weights
        if not self.has_stepped:
            return
        iterates = self.rule.iterates()
        # These remember losses or gradients, which an edit outdates.
        must_restart = self.options["full_batch"] and (self.needs_closure or self.has_two_points)
        if len(iterates) == 1 and weights.is_exact and not must_restart:
            # Quicker than comparing, and it doesn't wait for a GPU.
            weights.flatten(weights.parameters, out=iterates[0])
            return
        edited = weights.differ_from(self._point(self.is_at_output))
        if not edited.any():
            return
        # A checkpoint's weights are one of the rule's own points.
        edited &= weights.differ_from(self._point(not self.is_at_output))
        if not must_restart:
            self.rule.take_in(weights.flatten(weights.parameters), edited)
        elif any(m and p.any() for m, p in zip(self.is_moved, weights.views(edited), strict=True)):
            warn(f"the weights were changed between steps, so {self.options['rule']} starts anew")
            self.start(weights, self.options, is_rounded=self.is_rounded)

    def step(self, evaluate: Evaluate) -> None:
        """Takes one step. After an exception, the weights and the rule are as they were."""
        weights, device = self.weights, self.weights.device.type
        autocast = torch.is_autocast_enabled(device)
        is_used = [False] * len(self.is_moved)
        # A rule of one point leaves a parameter that sat this step out, as PyTorch's do.
        keeps_moving = self.has_two_points or self.needs_closure
        was_moved = [
            keeps_moving and moved and one.requires_grad
            for moved, one in zip(self.is_moved, weights.parameters, strict=True)
        ]

        def moved() -> list[bool]:
            return [then or now for then, now in zip(was_moved, is_used, strict=True)]

        def at(x: Tensor, with_gradient: bool, direction: Tensor | None) -> Any:
            if self.needs_closure:
                weights.write(x, moved())
            torch.set_autocast_enabled(device, autocast)
            try:
                found = evaluate(with_gradient, direction)
            finally:
                torch.set_autocast_enabled(device, False)
            for index, grad in enumerate(weights.grads()):
                is_used[index] |= grad is not None
            return found

        self.is_stepping = True
        torch.set_autocast_enabled(device, False)
        try:
            self.rule.step(at)
        except BaseException:
            if self.needs_closure:
                weights.write(self._point(False), moved())
            raise
        finally:
            self.is_stepping = False
            torch.set_autocast_enabled(device, autocast)
        self.has_stepped, self.is_at_output, self.is_moved = True, False, moved()
        weights.write(self._point(False), self.is_moved)

    @own_arithmetic()
    def show(self, *, output: bool) -> None:
        """Puts the output point into the weights, or the one that training goes on from."""
        if self.is_stepping:
            raise RuntimeError("the optimizer can't be switched or saved from inside its closure")
        if self.has_stepped and self.has_two_points:
            if self.weights.has_changed_form():
                for index, one in enumerate(self.weights.parameters):
                    one.data.copy_(self.value(index, output=output))
            else:
                self._take_in_edits()
                self.weights.write(self._point(output), self.is_moved, is_passing=True)
        self.is_at_output = output

    def follow(self, *, is_training: bool) -> None:
        """Goes with the model's mode, unless the optimizer's own eval() was called."""
        if not self.is_pinned and not self.is_stepping and self.is_at_output == is_training:
            self.show(output=not is_training)

    @own_arithmetic()
    def value(self, index: int, *, output: bool) -> Tensor:
        """A copy of one parameter as `show` would leave it, even if it has been moved or cast."""
        value = self.weights.parameters[index].detach().clone()
        held, wanted = (
            self.weights.view(self._point(at), index).to(value)
            for at in (self.is_at_output, output)
        )
        if value.shape != held.shape or not self.is_moved[index]:
            return value
        return value.copy_(torch.where(value == held, wanted, value))

    @own_arithmetic()
    def save(self) -> dict[str, Any] | None:
        """In plain types, which `torch.load` reads with `weights_only`."""
        if not self.weights.has_changed_form():
            self._take_in_edits()
        if not self.has_stepped:
            return None
        return {
            "entries": [entry._asdict() for entry in self.weights.entries],
            "options": copy.deepcopy(self._pinned(self.options)),
            "is_rounded": self.is_rounded,
            "is_moved": list(self.is_moved),
            "tensors": {name: tensor.clone() for name, tensor in self.rule.save().items()},
        }

    @own_arithmetic()
    def load(self, saved: dict[str, Any], parameters: list[Tensor]) -> None:
        """Goes on from what `save` gave, and sets the weights. An error changes nothing."""
        weights = Weights(parameters, [Entry(**entry) for entry in saved["entries"]])
        for entry, one in zip(weights.entries, weights.parameters, strict=True):
            if list(one.shape) != entry.shape:
                raise ValueError(
                    f"`{entry.name}` has the shape {entry.shape} in the state dict, and "
                    f"{list(one.shape)} here. Build the model as it was"
                )
        weights.frozen = self.weights.frozen
        loaded = Stepper(weights, saved["options"], is_rounded=saved["is_rounded"])
        tensors = {name: one.clone() for name, one in saved["tensors"].items()}
        try:
            loaded._rebuild(saved["options"], loaded.rule.output(), tensors)
        except ValueError as error:
            raise ValueError(f"the state dict is damaged, or of another dtype: {error}") from None
        loaded.has_stepped, loaded.is_moved = True, list(saved["is_moved"])
        loaded.is_at_output, loaded.is_pinned = self.is_at_output, self.is_pinned
        vars(self).update(vars(loaded))
        weights.write(self._point(self.is_at_output), self.is_moved)

    def __getstate__(self) -> dict[str, Any]:
        rule = (self._pinned(self.options), self.rule.output(), self.rule.save())
        return {**vars(self), "rule": rule}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._rebuild(*state["rule"])

"""Both forms of a step: from the gradient that is there, and from a closure."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from . import _groups
from ._backward import LossRecorder, RoundingProbe, stamp
from ._engine import Engine, own_arithmetic
from ._evaluation import NO_BACKWARD, Closure, Evaluations, as_number
from ._replay import replayed
from ._stepper import Stepper
from ._weights import dense

#: Brings the stepper up to date, given whether the loss is known to be computed in 16 bits.
Prepare = Callable[[bool], None]


class _RoundingFound(Exception):
    """The first step has to be taken again, by a rule that knows of autocast."""


class Driver:
    """Gives a stepper its losses and gradients."""

    def __init__(self, stepper: Engine, parameters: list[Tensor], ranks: Any) -> None:
        self._stepper, self._parameters, self._ranks = stepper, parameters, ranks
        self._recorder, self._probe = LossRecorder(parameters), RoundingProbe(parameters)
        #: A stamp of the gradients, as the last step by a closure left them.
        self._grads_left: object = None
        self._listen()

    def _listen(self) -> None:
        stepper = self._stepper
        # Until its first step, `auto` may yet turn to a rule that needs no closure.
        has_closure = stepper.needs_closure and stepper.has_stepped
        self._recorder.listen(stepper.needs_loss and not has_closure)
        # The other rules do the same at any precision.
        options = stepper.options
        minds_rounding = stepper.needs_closure or (
            options["full_batch"] and options["rule"] not in _groups.SEPARABLE
        )
        self._probe.listen(minds_rounding and not stepper.has_stepped)

    def from_grads(self, prepare: Prepare, given: Any, returned: Any = None) -> None:
        """`given` is the loss that the user named, and `returned` one that a closure gave."""
        stepper = self._stepper
        prepare(self._probe.saw_rounding)
        name, weights = stepper.options["rule"], stepper.weights
        if stepper.needs_closure:
            raise RuntimeError(
                f"{name} evaluates the loss at points of its own choosing, so it needs "
                "optimizer.step(closure). The closure computes the loss, calls backward() and "
                "returns the loss"
            )
        if all(grad is None for grad in weights.grads()):
            return
        loss = 0.0
        if stepper.needs_loss:
            recorded = self._recorder.take()
            found = next((one for one in (given, recorded, returned) if one is not None), None)
            if found is None:
                raise RuntimeError(
                    f"{name} needs the loss, and saw no backward() on one number since the last "
                    "step. Pass it: optimizer.step(loss=loss)"
                )
            loss = as_number(found, weights, self._ranks)
        stepper.step_from_grads(loss)
        self._listen()

    def by_closure(
        self, prepare: Prepare, closure: Closure, model: nn.Module | None, looks_for_modules: bool
    ) -> Any:
        stepper = self._stepper
        device = stepper.weights.parameters[0].device
        if stepper.needs_closure:
            prepare(self._probe.saw_rounding)
        # Preparing may have made it another rule.
        if stepper.needs_closure:
            with (
                contextlib.suppress(_RoundingFound),
                replayed(closure, model, device, looks_for_modules=looks_for_modules) as call,
            ):
                return self._by_several_calls(call)
            return self.by_closure(prepare, closure, model, looks_for_modules)
        with replayed(closure, model, device, looks_for_modules=False) as call:
            with torch.enable_grad():
                loss = call()
            grads = stamp(self._parameters)
            if loss is not None and grads in ([], self._grads_left):
                raise RuntimeError(NO_BACKWARD)
            self.from_grads(prepare, None, loss)
            self._grads_left = grads
            return loss

    @own_arithmetic()
    def _by_several_calls(self, closure: Closure) -> Any:
        stepper = self._stepper
        assert isinstance(stepper, Stepper)
        grads = (dense(one.grad) for one in self._parameters if one.grad is not None)
        has_new_grads = stamp(self._parameters) != self._grads_left and any(map(Tensor.any, grads))
        evaluations = Evaluations(closure, stepper.weights, self._ranks, has_new_grads)

        def evaluate(with_gradient: bool, direction: Tensor | None) -> Any:
            found = evaluations(with_gradient, direction)
            if self._probe.saw_rounding and not stepper.is_low_precision:
                for one in self._parameters:
                    one.grad = None
                raise _RoundingFound
            return found

        try:
            stepper.step(evaluate)
        finally:
            self._grads_left = stamp(self._parameters)
        self._listen()
        return evaluations.first_loss

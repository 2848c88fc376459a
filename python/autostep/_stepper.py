"""The engine of the rules that are written in Rust."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import _groups, _loading, _options
from ._engine import Engine, own_arithmetic, say, warn
from ._groups import Options
from ._sharding import is_dtensor
from ._weights import Entry, Weights

#: From whether the gradient is wanted, and a vector if the Hessian's product with it is, to the
#: loss at the present weights and that result.
Evaluate = Callable[[bool, Tensor | None], tuple[float, Tensor | None]]


def _is_split(tensors: dict[str, Tensor]) -> bool:
    """Whether a rule's state is kept group by group, which format 1 never did."""
    return any(name.startswith("rule.group.") for name in tensors)


class Stepper(Engine):
    """The rule has its own vectors. Each step takes in any edit of the weights, and writes them."""

    _has_noted = False

    def __init__(
        self, weights: Weights, options: Options, *, is_low_precision: bool = False
    ) -> None:
        self.start(weights, options, is_low_precision=is_low_precision)

    @own_arithmetic()
    def start(self, weights: Weights, options: Options, *, is_low_precision: bool) -> None:
        """Starts the rule anew, from the present weights."""
        _loading.native_rule(options)
        if any(map(is_dtensor, weights.parameters)):
            raise TypeError(
                f"{options['rule']} works on one flat vector here, and these parameters are sharded. "
                "Use auto on mini-batches, or DistributedDataParallel in place of FSDP"
            )
        start = weights.flatten(weights.parameters)
        is_low_precision = is_low_precision or weights.is_half
        self.rule = _options.build(options, start, weights, is_low_precision=is_low_precision)
        self.weights, self.options = weights, copy.deepcopy(options)
        self.is_low_precision = is_low_precision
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
        is_low_precision: bool,
    ) -> None:
        self.recall_loans()
        if self.has_stepped and self.weights.is_outdated(parameters):
            self._warn_of_new_start()
            self.has_stepped = False
        if not self.has_stepped:
            # Until now the weights could be loaded, moved, or broadcast from another rank.
            is_low_precision |= self.is_low_precision and not self.weights.is_half
            self.start(gather(), options, is_low_precision=is_low_precision)
        elif options != self.options:
            rates = _groups.new_learning_rates(self.options, options, self.weights.entries)
            if not (rates and self.rule.set_learning_rates(rates)):
                self._rebuild(self._with_method(options), self.rule.output(), self.rule.save())
            self.options = copy.deepcopy(options)
        self._take_in_edits()
        self.loaded = frozenset()

    def _rebuild(self, options: Options, start: Tensor, tensors: dict[str, Tensor]) -> None:
        rule = _options.build(
            options,
            start,
            self.weights,
            is_low_precision=self.is_low_precision,
            may_split=_is_split(tensors),
        )
        rule.restore(tensors)
        self.rule = rule
        self.needs_closure, self.needs_loss = rule.needs_closure(), rule.needs_loss()

    def filled_in(self) -> Options:
        return _options.filled_in(self.rule)

    def scalars(self) -> dict[str, float]:
        return self.rule.scalars()

    @property
    def method(self) -> str | None:
        """The one that `auto` chose."""
        return self.filled_in().get("method")

    def _with_method(self, options: Options) -> Options:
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
        if (edited := self._edited()) is None:
            return
        if not must_restart:
            self.rule.take_in(weights.flatten(weights.parameters), edited)
        elif any(m and p.any() for m, p in zip(self.is_moved, weights.views(edited), strict=True)):
            warn(f"the weights were changed between steps, so {self.options['rule']} starts anew")
            self.start(weights, self.options, is_low_precision=self.is_low_precision)

    def _edited(self) -> Tensor | None:
        """The entries that are at neither point, if there are any."""
        weights = self.weights
        edited = weights.differ_from(self._point(self.is_at_output))
        if not edited.any():
            return None
        # A checkpoint's weights are one of the rule's own points.
        edited &= weights.differ_from(self._point(not self.is_at_output))
        replaced = self._replaced()
        for one, own in zip(weights.parameters, weights.views(edited), strict=True):
            own |= one in replaced
        return edited if edited.any() else None

    def _are_loaded_at(self, *, output: bool) -> bool:
        pairs = zip(self.weights.parameters, self.weights.views(self._point(output)), strict=True)
        return all(one.equal(point.to(one)) for one, point in pairs if one in self.loaded)

    @own_arithmetic()
    def step_from_grads(self, loss: float) -> None:
        gradient = self.weights.flatten_grads(self.weights.grads())
        self.step(lambda *_: (loss, gradient))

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
        if (note := self.rule.note()) and not self._has_noted:
            self._has_noted = True
            warn(_options.reword(note))
        if finding := self.rule.finding():
            say(finding)

    def _switch(self, *, output: bool) -> None:
        weights, replaced = self.weights, self._replaced()
        points = (weights.views(self._point(at)) for at in (not output, output))
        for one, moves, other, wanted in zip(
            weights.parameters, self.is_moved, *points, strict=True
        ):
            # It may have been moved or cast.
            if moves and one.shape == other.shape and one not in replaced:
                # Autograd is not told, so that scoring between a forward and a backward pass works.
                one.data.copy_(wanted.to(one).where(one == other.to(one), one))

    @own_arithmetic()
    def save(self) -> dict[str, Any] | None:
        """In plain types, which `torch.load` reads with `weights_only`."""
        saved = self
        if self.has_stepped and not self.weights.has_changed_form() and self._edited() is not None:
            # The edits are saved, and this run has still not taken them in.
            saved = copy.copy(self)
            tensors = {name: one.clone() for name, one in self.rule.save().items()}
            saved._rebuild(self._with_method(self.options), self.rule.output(), tensors)
            saved._take_in_edits()
        if not saved.has_stepped:
            return None
        return {
            "entries": [entry._asdict() for entry in self.weights.entries],
            "options": copy.deepcopy(self._with_method(self.options)),
            "is_rounded": self.is_low_precision,
            "is_moved": list(self.is_moved),
            "tensors": {name: self.lent_state.lend(one) for name, one in saved.rule.save().items()},
        }

    @staticmethod
    @own_arithmetic()
    def load(saved: dict[str, Any], parameters: list[Tensor], earlier: Engine) -> "Stepper":
        """Goes on from what `save` gave, and sets the weights. An error changes nothing."""
        weights = Weights(parameters, [Entry(**entry) for entry in saved["entries"]])
        for entry, one in zip(weights.entries, weights.parameters, strict=True):
            if list(one.shape) != entry.shape:
                raise ValueError(
                    f"`{entry.name}` has the shape {entry.shape} in the state dict, and "
                    f"{list(one.shape)} here. Build the model as it was"
                )
        weights.frozen = earlier.weights.frozen
        loaded = Stepper(weights, saved["options"], is_low_precision=saved["is_rounded"])
        tensors = {name: one.clone() for name, one in saved["tensors"].items()}
        try:
            loaded._rebuild(saved["options"], loaded.rule.output(), tensors)
        except ValueError as error:
            raise ValueError(f"the state dict is damaged, or of another dtype: {error}") from None
        loaded.has_stepped, loaded.is_moved = True, list(saved["is_moved"])
        earlier.recall_loans()
        weights.write(loaded._point(earlier.is_at_output), loaded.is_moved)
        return loaded

    def __getstate__(self) -> dict[str, Any]:
        rule = (self._with_method(self.options), self.rule.output(), self.rule.save())
        return {**super().__getstate__(), "rule": rule}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._rebuild(*state["rule"])

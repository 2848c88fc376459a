"""What the optimizer asks of a running rule, whether that is written in PyTorch or in Rust."""

import contextlib
import functools
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from ._groups import Options
from ._loans import Loans
from ._weights import Weights

#: `optimizer.state`
State = dict[Tensor, dict[str, Any]]


def warn(message: str) -> None:
    warnings.warn(f"autostep: {message}", stacklevel=1)


def say(finding: str) -> None:
    # At this level it shows without any set-up, and unlike a warning it is never an error.
    logging.getLogger("autostep").warning("autostep: %s", finding)


@contextlib.contextmanager
def own_arithmetic() -> Iterator[None]:
    # A vector that was made in inference mode could never be changed outside it.
    with torch.inference_mode(False), torch.no_grad():
        yield


class Engine:
    """A running rule, and which of its points the weights hold."""

    weights: Weights
    options: Options
    has_two_points: bool
    needs_closure = needs_loss = has_stepped = is_stepping = is_low_precision = False
    #: Whether the weights hold the output point, and whether `optimizer.eval()` put it there.
    is_at_output = is_in_eval = False
    #: The parameters that a state dict has been loaded into since the last step.
    loaded: frozenset[Tensor] = frozenset()
    #: Whether something may have put the other point into the weights, as a load can.
    is_in_doubt = False

    @functools.cached_property
    def lent_weights(self) -> Loans:
        return Loans()

    @functools.cached_property
    def lent_state(self) -> Loans:
        return Loans()

    @property
    def follows_mode(self) -> bool:
        """Whether the weights go with the model's mode now."""
        return not self.is_in_eval and not self.is_stepping

    def recall_loans(self) -> None:
        self.lent_weights.recall()
        self.lent_state.recall()

    def filled_in(self) -> Options:
        """The rule's own options, under the names that a parameter group has them by."""
        raise NotImplementedError

    def prepare(
        self,
        parameters: list[Tensor],
        gather: Callable[[], Weights],
        options: Options,
        *,
        is_low_precision: bool,
    ) -> None:
        """Brings the rule up to date with the parameters and the options, before a step."""
        raise NotImplementedError

    def step_from_grads(self, loss: float) -> None:
        raise NotImplementedError

    def scalars(self) -> dict[str, float]:
        """What the last step reported, if it has taken one since it was loaded."""
        raise NotImplementedError

    def _switch(self, *, output: bool) -> None:
        """Puts one point where the weights hold the other. Any other values stay: they may be a
        moving average that is only being scored, so nothing but a step takes them in."""
        raise NotImplementedError

    def _are_loaded_at(self, *, output: bool) -> bool:
        raise NotImplementedError

    def _replaced(self) -> frozenset[Tensor]:
        """The `loaded` ones, unless they got one of the run's own points. In 16 bits, many entries
        of any checkpoint are at one of those by chance."""
        is_own = self.loaded and any(self._are_loaded_at(output=at) for at in (False, True))
        return frozenset() if is_own else self.loaded

    @own_arithmetic()
    def show(self, *, output: bool) -> None:
        """Puts the output point into the weights, or the one that training goes on from."""
        if self.is_stepping:
            raise RuntimeError("the optimizer can't be switched or saved from inside its closure")
        may_differ = output != self.is_at_output or self.is_in_doubt
        if self.has_stepped and self.has_two_points and may_differ:
            self.lent_weights.recall()
            self._switch(output=output)
            torch.clear_autocast_cache()
        self.is_at_output, self.is_in_doubt = output, False

    def note_loading(self, parameters: Iterable[Tensor]) -> None:
        """Comes before a state dict is copied into them."""
        self.lent_weights.recall()
        self.loaded, self.is_in_doubt = self.loaded.union(parameters), True

    def _warn_of_new_start(self) -> None:
        warn(
            f"parameters were added, unfrozen, moved or cast, so {self.options['rule']} starts "
            "anew from the present weights"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not isinstance(value, Loans)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Stored pickles have these names.
        renamed = {"is_rounded": "is_low_precision", "is_pinned": "is_in_eval"}
        vars(self).update({renamed.get(key, key): value for key, value in state.items()})

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

class Rule:
    """A step rule on one flat vector. Tensors pass in and out without being copied."""

    def __init__(
        self,
        section: str,
        settings: Mapping[str, Any],
        start: Tensor,
        tensors: list[tuple[str, list[int], str]],
        frozen: list[tuple[str, Tensor]],
        groups: str,
        is_low_precision: bool,
    ) -> None:
        """`section` is a spec's `rule:`. Each tensor is used as a "table", a "gain" or "other".
        `frozen` has the matrices that are not trained, and `groups` is a list in JSON."""

    def step(
        self, evaluate: Callable[[Tensor, bool, Tensor | None], tuple[float, Tensor | None]]
    ) -> None:
        """`evaluate` gets a point, whether the gradient is wanted, and a vector if the Hessian's
        product with it is. It gives the loss and that result. If it raises, the step is undone."""

    def set_learning_rates(self, rates: list[float]) -> bool:
        """One for each group. False if the rule must be built anew for that."""

    def section(self) -> str:
        """The name and the options as JSON, with the defaults filled in."""

    def needs_closure(self) -> bool: ...
    def needs_loss(self) -> bool: ...
    def output(self) -> Tensor: ...
    def iterates(self) -> list[Tensor]:
        """The rule's sequences of points. The first is where the next gradient is taken."""

    def scalars(self) -> dict[str, float]: ...
    def note(self) -> str | None: ...
    def finding(self) -> str | None: ...
    def take_in(self, weights: Tensor, edited: Tensor) -> None:
        """Gives each of the iterates the values of `weights` that are `edited`."""

    def save(self) -> dict[str, Tensor]: ...
    def restore(self, tensors: dict[str, Tensor]) -> None: ...

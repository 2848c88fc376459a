"""The loss and the gradient that a step works from."""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ._backward import HessianProduct, stamp
from ._weights import Weights

Closure = Callable[[], Any]

NO_BACKWARD = "the closure left no gradient. It must call backward() on the loss, and return it"


def mean_over(ranks: Any, value: Tensor) -> Tensor:
    """DistributedDataParallel averages the gradients alone. A rule must see the same loss on each
    rank too, or the ranks' weights drift apart."""
    if ranks is False or not (dist.is_available() and dist.is_initialized()):
        return value
    total = value.clone()
    dist.all_reduce(total, group=ranks)
    return total / dist.get_world_size(ranks)


def as_number(loss: Any, weights: Weights, ranks: Any) -> float:
    if not isinstance(loss, Tensor | float | int) or (torch.is_tensor(loss) and loss.numel() != 1):
        found = f"shape {list(loss.shape)}" if torch.is_tensor(loss) else repr(loss)
        raise ValueError(f"the loss must be one number, and is {found}")
    loss = loss.detach() if isinstance(loss, Tensor) else loss
    return float(
        mean_over(ranks, torch.as_tensor(loss, dtype=weights.dtype, device=weights.device))
    )


class Evaluations:
    """The calls of a closure in one step of a rule that picks its own points."""

    def __init__(
        self, closure: Closure, weights: Weights, ranks: Any, has_earlier_grads: bool
    ) -> None:
        self._closure, self._weights, self._ranks = closure, weights, ranks
        self._has_earlier_grads = has_earlier_grads
        self.first_loss: Any = None

    def __call__(
        self, with_gradient: bool, direction: Tensor | None
    ) -> tuple[float, Tensor | None]:
        weights = self._weights
        hessian = None if direction is None else HessianProduct(weights, direction)
        if hessian:
            hessian.listen(True)
        try:
            loss = as_number(self._call(), weights, self._ranks)
        finally:
            if hessian:
                hessian.listen(False)
        if hessian:
            # Without one, the rule takes a difference of gradients. All ranks must agree on that.
            product = mean_over(self._ranks, hessian.total())
            return loss, None if product.isnan().any() else product
        return loss, weights.flatten_grads(weights.grads()) if with_gradient else None

    def _call(self) -> Any:
        weights = self._weights
        is_first = self.first_loss is None
        earlier = weights.grads() if self._has_earlier_grads and is_first else []
        if not earlier:
            for one in weights.parameters:
                one.grad = None
        with torch.enable_grad():
            loss = self._closure()
        if any(
            old is not None and old is new
            for old, new in zip(earlier, weights.grads(), strict=False)
        ):
            raise RuntimeError(
                "gradients were accumulated outside the closure, and this rule has to take them "
                "again at other weights. Loop over the micro-batches inside the closure"
            )
        if not stamp(weights.parameters):
            raise RuntimeError(NO_BACKWARD)
        if is_first:
            self.first_loss = loss
        return loss

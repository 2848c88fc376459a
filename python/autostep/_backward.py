"""What a backward pass shows of the loss, which `.grad` doesn't keep.

PyTorch has no hook that is given the tensor which a pass starts from. So while anything listens,
`torch.autograd.backward`, which `Tensor.backward` calls, is wrapped. The pass itself is unchanged.
"""

import contextlib
import functools
import threading
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdRef

from ._weights import Weights

_listeners: "weakref.WeakSet[Listener]" = weakref.WeakSet()
_lock = threading.RLock()


class Listener:
    def around(self, loss: Tensor | None) -> contextlib.AbstractContextManager[None]:
        """Encloses each pass, whoever's it is. `loss` is None if it doesn't start from numbers."""
        raise NotImplementedError

    def listen(self, is_on: bool) -> None:
        with _lock:
            if is_on:
                _listeners.add(self)
            else:
                _listeners.discard(self)
            _wrap_as_needed()


#: Ours, while it is in place or under another library's.
_wrapper: Any = None


def _wrap_as_needed() -> None:
    global _wrapper
    if _listeners and _wrapper is None:
        _wrapper = torch.autograd.backward = _wrapped(torch.autograd.backward)
    elif not _listeners and torch.autograd.backward is _wrapper:
        _wrapper, torch.autograd.backward = None, _wrapper.unwrapped


def _wrapped(unwrapped: Any) -> Any:
    @functools.wraps(unwrapped)
    def backward(tensors: Any, grad_tensors: Any = None, *args: Any, **kwargs: Any) -> Any:
        # Reentrant checkpointing runs a pass inside a pass.
        if not _listeners or torch._C._current_graph_task_id() != -1:
            return unwrapped(tensors, grad_tensors, *args, **kwargs)
        with _listening(tensors, grad_tensors):
            return unwrapped(tensors, grad_tensors, *args, **kwargs)

    wrapper: Any = torch.compiler.disable(backward)
    wrapper.unwrapped = unwrapped
    return wrapper


@contextlib.contextmanager
def _listening(tensors: Any, grad_tensors: Any) -> Iterator[None]:
    roots = tensors if isinstance(tensors, list | tuple) else [tensors]
    factors = (
        grad_tensors if isinstance(grad_tensors, list | tuple) else [grad_tensors] * len(roots)
    )
    loss = None
    if roots and all(isinstance(root, Tensor) and root.numel() == 1 for root in roots):
        with torch.enable_grad():
            terms = [r if f is None else r * f for r, f in zip(roots, factors, strict=False)]
            loss = functools.reduce(torch.add, terms).reshape(())
    with _lock:
        listeners = list(_listeners)
    with contextlib.ExitStack() as stack:
        for listener in listeners:
            stack.enter_context(listener.around(loss))
        yield


def stamp(parameters: Sequence[Tensor]) -> list[tuple[WeakIdRef, int]]:
    """Changes whenever a backward pass reaches one of the parameters."""
    return [
        (WeakIdRef(grad), grad._version) for one in parameters if (grad := one.grad) is not None
    ]


def is_low_precision(loss: Tensor) -> bool:
    """Whether any tensor on the way to `loss` has 16 bits, as under autocast."""
    waiting, seen = [loss.grad_fn], set()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            # torch.compile makes one node of a whole model, and only what that keeps shows its inside.
            is_compiled = node.name() == "CompiledFunctionBackward"
            kept = getattr(node, "saved_tensors", ()) if is_compiled else ()
            dtypes = (one.dtype for one in (*node._input_metadata, *kept) if one is not None)
            if any(dtype in (torch.bfloat16, torch.float16) for dtype in dtypes):
                return True
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return False


class RoundingProbe(Listener):
    """Finds whether the first pass that reaches the parameters is in 16 bits."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self._parameters = parameters
        self.saw_rounding = False

    @contextlib.contextmanager
    def around(self, loss: Tensor | None) -> Iterator[None]:
        # The pass frees what the graph keeps.
        before, has_rounding = stamp(self._parameters), loss is not None and is_low_precision(loss)
        yield
        if loss is not None and stamp(self._parameters) != before:
            self.saw_rounding = has_rounding
            self.listen(False)


class LossRecorder(Listener, threading.local):
    """Keeps the loss whose gradient is in `.grad`.

    Losses add up as gradients do. When something else rescales the gradient, as clipping, a
    GradScaler or zero_grad does, the loss is rescaled with it, by the change in its norm.

    Each thread has its own record, so that passes of other threads' models don't get into it.
    """

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self._parameters = parameters
        self.clear()

    def clear(self) -> None:
        self._loss_and_norm: tuple[Tensor, Tensor] | None = None
        self._is_known = True

    @contextlib.contextmanager
    def around(self, loss: Tensor | None) -> Iterator[None]:
        before = stamp(self._parameters)
        if not before:
            self.clear()
        earlier = self._rescaled(may_be_cleared=True)
        yield
        if stamp(self._parameters) == before:
            return
        if loss is None:
            self._is_known = False
            return
        if (norm := self._norm()) is not None:
            total = loss.detach().to(norm)
            self._loss_and_norm = (total if earlier is None else earlier + total, norm)

    def take(self) -> Tensor | None:
        loss = self._rescaled(may_be_cleared=False) if self._is_known else None
        self.clear()
        return loss

    def _rescaled(self, *, may_be_cleared: bool) -> Tensor | None:
        if self._loss_and_norm is None or (now := self._norm()) is None:
            return None
        loss, then = self._loss_and_norm
        rescaled = torch.where(then == 0, loss, loss * (now / then))
        return torch.where(now == 0, 0.0 if may_be_cleared else loss, rescaled)

    @torch.no_grad()
    def _norm(self) -> Tensor | None:
        grads = [grad for one in self._parameters if (grad := one.grad) is not None]
        if not grads:
            return None
        values = [grad.coalesce().values() if grad.is_sparse else grad for grad in grads]
        is_double = any(value.dtype == torch.float64 for value in values)
        norms = torch._foreach_norm(values, 2, torch.float64 if is_double else torch.float32)
        return torch.stack(norms).square().sum().sqrt()


class HessianProduct(Listener):
    """Multiplies `direction` by the Hessian of each loss, before its pass frees the graph."""

    def __init__(self, weights: Weights, direction: Tensor) -> None:
        self._weights, self._direction = weights, direction
        self._thread = threading.get_ident()
        self._seen: set[int] = set()
        self._products: list[Tensor | None] = []

    @contextlib.contextmanager
    def around(self, loss: Tensor | None) -> Iterator[None]:
        if threading.get_ident() == self._thread:
            self._products.append(None if loss is None else self._product(loss))
        yield

    def total(self) -> Tensor:
        """NaN if some part of the loss has no second derivative."""
        known = [product for product in self._products if product is not None]
        # Reentrant checkpointing hides parameters from all but the pass itself.
        reached = {index for index, grad in enumerate(self._weights.grads()) if grad is not None}
        if not known or len(known) < len(self._products) or not reached <= self._seen:
            return torch.full_like(self._direction, torch.nan)
        return functools.reduce(torch.add, known)

    @torch.enable_grad()
    def _product(self, loss: Tensor) -> Tensor | None:
        weights = self._weights
        options: dict[str, Any] = {"retain_graph": True, "allow_unused": True}
        try:
            grads = torch.autograd.grad(loss, weights.parameters, create_graph=True, **options)
            self._seen |= {index for index, grad in enumerate(grads) if grad is not None}
            pairs = zip(grads, weights.views(self._direction), strict=True)
            curved = [
                (g, along.to(g.dtype)) for g, along in pairs if g is not None and g.requires_grad
            ]
            if not curved:
                return torch.zeros_like(self._direction)
            outputs, directions = zip(*curved, strict=True)
            products = torch.autograd.grad(outputs, weights.parameters, directions, **options)
        except RuntimeError:
            return None
        return weights.flatten_grads(products)

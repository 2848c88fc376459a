"""Makes every call of a closure within one step the same function of the weights."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn


def _can_be_rewritten(buffer: Tensor) -> bool:
    if nn.parameter.is_lazy(buffer) or buffer.layout != torch.strided:
        return False
    return not buffer.is_inference() and 0 not in buffer.stride()


class _Snapshot:
    """The random generators, and the buffers of some modules."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._random = torch.get_rng_state()
        self._backend = None if device.type == "cpu" else torch.get_device_module(device)
        self._device_random = self._backend and self._backend.get_rng_state(device)
        self.modules: dict[nn.Module, list[tuple[str, Tensor, Tensor | None]]] = {}

    def add(self, module: nn.Module, *_: Any) -> None:
        if module._buffers and module not in self.modules:
            self.modules[module] = [
                (name, one, one.detach().clone() if _can_be_rewritten(one) else None)
                for name, one in module.named_buffers(recurse=False)
            ]

    def restore(self) -> None:
        torch.set_rng_state(self._random)
        if self._backend:
            self._backend.set_rng_state(self._device_random, self._device)
        for module, buffers in self.modules.items():
            for name, buffer, value in buffers:
                # A module may change a buffer in place, or put another tensor in its stead.
                module._buffers[name] = buffer
                if value is not None and buffer.shape == value.shape:
                    buffer.data.copy_(value)


@contextlib.contextmanager
def replayed(
    closure: Callable[[], Any],
    model: nn.Module | None,
    device: torch.device,
    *,
    looks_for_modules: bool,
) -> Iterator[Callable[[], Any]]:
    """Gives `closure`, with each call starting from the same random state and buffers. The block
    ends with those as the first call left them, or after an exception as they were before it.

    The buffers are the model's, and if it `looks_for_modules`, those of any that are called.
    """
    before, after = _Snapshot(device), None
    for module in model.modules() if model is not None else ():
        before.add(module)
    calls = 0

    def call() -> Any:
        nonlocal after, calls
        calls += 1
        if calls > 1:
            if after is None:
                after = _Snapshot(device)
                for module in before.modules:
                    after.add(module)
            before.restore()
        return closure()

    with contextlib.ExitStack() as stack:
        if looks_for_modules:
            stack.enter_context(nn.modules.module.register_module_forward_pre_hook(before.add))
        try:
            yield call
        except BaseException:
            before.restore()
            raise
        if after is not None:
            after.restore()

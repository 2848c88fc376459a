"""BatchNorm's running statistics, measured afresh at the present weights."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import nn

Norm = nn.modules.batchnorm._BatchNorm


def layers_of(model: nn.Module) -> list[Norm]:
    return [one for one in model.modules() if isinstance(one, Norm) and one.track_running_stats]


@torch.no_grad()
def refresh(
    model: nn.Module, layers: list[Norm], batches: Iterable[Any], forward: Callable[[Any], Any]
) -> None:
    """Gives `layers` the means of their statistics over `batches`, with dropout off."""
    modes = {module: module.training for module in model.modules()}
    earlier = {one: (one.momentum, [buffer.clone() for buffer in one.buffers()]) for one in layers}
    count = 0
    try:
        for module in modes:
            module.training = module in earlier
        for layer in layers:
            layer.reset_running_stats()
            layer.momentum = None
        for batch in batches:
            forward(batch)
            count += 1
        if count == 0:
            raise ValueError(
                "there were no batches. Pass a loader, or an iterator that is not spent"
            )
    except BaseException:
        count = 0
        raise
    finally:
        for module, mode in modes.items():
            module.training = mode
        for layer, (momentum, buffers) in earlier.items():
            layer.momentum = momentum
            # One that the batches didn't reach keeps what it had.
            if count == 0 or layer.num_batches_tracked == 0:
                torch._foreach_copy_(list(layer.buffers()), buffers)

"""Step rules that need no learning-rate search, in any PyTorch loop. See `Optimizer`."""

import torch

_TORCH = "2.15.0"

# Before the native half is loaded, which with another libtorch could crash.
if torch.__version__.split("+")[0] != _TORCH:
    raise ImportError(
        f"autostep was built for torch {_TORCH}, and this is torch {torch.__version__}. "
        f"Install that one: pip install torch=={_TORCH}"
    )

try:
    from ._native import __version__
except ImportError as error:
    raise ImportError(
        f"autostep's native half didn't load with the torch in {torch.__path__[0]}: {error}. "
        "Install autostep again, with pip's --no-cache-dir, so that it is built for this torch"
    ) from None

from ._optimizer import Optimizer

__all__ = ["Optimizer", "__version__"]

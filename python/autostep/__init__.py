"""Step rules that need no learning-rate search, in any PyTorch loop. See `Optimizer`."""

from ._optimizer import Optimizer

#: The crate's, as a test checks.
__version__ = "0.1.0"

__all__ = ["Optimizer", "__version__"]

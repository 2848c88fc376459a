"""State dicts that copy nothing, and yet keep their values."""

import weakref

import torch
from torch import Tensor

from ._sharding import is_dtensor


class Loans:
    """Tensors that share the memory of the weights or the state. Most are written to a file and
    dropped. Any that is still held when that memory is about to change gets a copy of its own."""

    def __init__(self) -> None:
        self._lent: list[tuple[weakref.ref[Tensor], bool]] = []

    def note(self, alias: Tensor, *, may_leave_device: bool = False) -> Tensor:
        # A sharded one goes on following its source, as PyTorch's own do.
        if not is_dtensor(alias):
            self._lent.append((weakref.ref(alias), may_leave_device))
        return alias

    def lend(self, tensor: Tensor) -> Tensor:
        """For the optimizer's state, whose copy must not take a GPU's memory."""
        return self.note(tensor.detach(), may_leave_device=True)

    def recall(self) -> None:
        lent, self._lent = self._lent, []
        # Tied weights stay one tensor.
        copies: dict[object, Tensor] = {}
        for reference, may_leave_device in lent:
            if (alias := reference()) is not None:
                device = torch.device("cpu") if may_leave_device else alias.device
                key = (alias.data_ptr(), alias.shape, alias.stride(), alias.dtype, device)
                with torch.inference_mode(alias.is_inference()):
                    if key not in copies:
                        copies[key] = alias.detach().to(device, copy=True)
                    alias.data = copies[key]

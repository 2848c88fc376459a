"""The trained parameters, and the one flat vector that a rule sees them as."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

_DTYPES = (torch.float32, torch.float64, torch.bfloat16, torch.float16)


class Entry(NamedTuple):
    """One tensor of the flat vector."""

    #: Its place among all the optimizer's parameters.
    place: int
    name: str
    shape: list[int]
    #: "table", "gain" or "other". The shape decides the rest of its role.
    used_as: str


def describe(
    parameters: Sequence[Tensor], names: Sequence[str], model: nn.Module | None
) -> list[Entry]:
    """Those that need a gradient, by name if there are names, as the Rust optimizer has them."""
    known = {id(one): name for name, one in model.named_parameters()} if model is not None else {}
    uses = {}
    for module in model.modules() if model is not None else ():
        if isinstance(module, nn.Embedding | nn.EmbeddingBag):
            uses[id(module.weight)] = "table"
        elif isinstance(module, nn.LayerNorm | nn.RMSNorm):
            uses.update({id(one): "gain" for one in module.parameters()})
    entries: dict[int, Entry] = {}
    for place, one in enumerate(parameters):
        if _is_trained(one):
            name = known.get(id(one), names[place]).replace("_orig_mod.", "")
            _check(name, one, parameters[next(iter(entries.values())).place] if entries else one)
            entry = Entry(place, name, list(one.shape), uses.get(id(one), "other"))
            entries.setdefault(id(one), entry)
    if not entries:
        raise ValueError("none of the parameters needs a gradient. Unfreeze some")
    # Two modules' named_parameters() may have names in common, and the rule's state goes by name.
    if len({entry.name for entry in entries.values()}) < len(entries):
        return [entry._replace(name=f"{entry.name}#{entry.place}") for entry in entries.values()]
    return sorted(entries.values(), key=lambda entry: entry.name)


def frozen_matrices(named: Iterable[tuple[str, Tensor]]) -> list[tuple[str, Tensor]]:
    """They show `auto` what the trained tensors are part of."""
    return [
        (name.replace("_orig_mod.", ""), one)
        for name, one in named
        if not one.requires_grad and not nn.parameter.is_lazy(one) and _is_plain(one)
        if one.dtype in _DTYPES and one.dim() > 1 and one.numel() > 0 and not one.is_meta
    ]


def _is_plain(parameter: Tensor) -> bool:
    return type(parameter.detach()) is Tensor and parameter.layout == torch.strided


def _is_trained(parameter: Tensor) -> bool:
    return parameter.requires_grad and (nn.parameter.is_lazy(parameter) or parameter.numel() > 0)


def _check(name: str, parameter: Tensor, first: Tensor) -> None:
    if nn.parameter.is_lazy(parameter):
        raise ValueError(
            f"parameter `{name}` has no shape yet. Run a batch through the model first"
        )
    if not _is_plain(parameter):
        raise TypeError(
            f"parameter `{name}` is a sparse, sharded or quantised tensor, and the rules need "
            "plain ones. Use DistributedDataParallel in place of FSDP, or freeze it"
        )
    if parameter.dtype not in _DTYPES:
        raise TypeError(f"parameter `{name}` is {parameter.dtype}. The rules need real floats")
    if parameter.device != first.device:
        raise ValueError(
            f"parameter `{name}` is on {parameter.device}, and others on {first.device}. "
            "Move the model to one device"
        )


def dense(grad: Tensor) -> Tensor:
    return grad.to_dense() if grad.is_sparse else grad


class Weights:
    """Call its methods under `no_grad`."""

    frozen: Sequence[tuple[str, Tensor]] = ()

    def __init__(self, parameters: Sequence[Tensor], entries: list[Entry]) -> None:
        self.entries = entries
        self.parameters = [parameters[entry.place] for entry in entries]
        self._forms = self._present_forms()
        self._sizes = [one.numel() for one in self.parameters]
        dtypes = {one.dtype for one in self.parameters}
        #: Weights in 16 bits are rounded from a float32 vector, which keeps their small steps.
        self.dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        self.is_exact = dtypes == {self.dtype}
        self.is_half = any(dtype.itemsize == 2 for dtype in dtypes)
        self.device = self.parameters[0].device

    def _present_forms(self) -> list[object]:
        return [(one.shape, one.dtype, one.device) for one in self.parameters]

    def has_changed_form(self) -> bool:
        """Whether some parameter has since got another shape, dtype or device."""
        return self._present_forms() != self._forms

    def is_outdated(self, parameters: Sequence[Tensor]) -> bool:
        """Whether that is so, or some other of `parameters` now needs a gradient."""
        own = set(map(id, self.parameters))
        is_new = (id(one) not in own and _is_trained(one) for one in parameters)
        return any(is_new) or self.has_changed_form()

    def flatten(self, tensors: list[Tensor], out: Tensor | None = None) -> Tensor:
        if out is None:
            out = torch.empty(sum(self._sizes), dtype=self.dtype, device=self.device)
        torch._foreach_copy_(self.views(out), tensors)
        return out

    def views(self, flat: Tensor) -> list[Tensor]:
        return torch._C._nn.unflatten_dense_tensors(flat, self.parameters)

    def view(self, flat: Tensor, index: int) -> Tensor:
        part = flat.narrow(0, sum(self._sizes[:index]), self._sizes[index])
        return part.view(self.entries[index].shape)

    def grads(self) -> list[Tensor | None]:
        return [one.grad if one.requires_grad else None for one in self.parameters]

    def flatten_grads(self, grads: Iterable[Tensor | None]) -> Tensor:
        pairs = zip(self.parameters, grads, strict=True)
        return self.flatten([torch.zeros_like(one) if g is None else dense(g) for one, g in pairs])

    def differ_from(self, flat: Tensor) -> Tensor:
        """For each entry, whether the weights hold another value than `flat` rounds to."""
        if not self.is_exact:
            pairs = zip(self.views(flat), self.parameters, strict=True)
            flat = self.flatten([view.to(one.dtype) for view, one in pairs])
        return self.flatten(self.parameters) != flat

    def write(self, flat: Tensor, chosen: Sequence[bool], *, is_passing: bool = False) -> None:
        """Sets the `chosen` parameters. Autograd is not told of a change that `is_passing`, so that
        scoring the model between a forward and a backward pass is no error."""
        triples = zip(self.parameters, self.views(flat), chosen, strict=True)
        pairs = [(one.data if is_passing else one, view) for one, view, takes in triples if takes]
        if pairs:
            torch._foreach_copy_([one for one, _ in pairs], [view for _, view in pairs])
        torch.clear_autocast_cache()

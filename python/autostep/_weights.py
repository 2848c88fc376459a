"""The trained parameters, and the one flat vector that a rule sees them as."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import FakeTensor

from ._sharding import check_not_flattened, check_placements, is_dtensor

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
    parameters: Sequence[Tensor],
    names: Sequence[str],
    model: nn.Module | None,
    *,
    keeps_names: bool,
) -> list[Entry]:
    """Those that need a gradient, by name if there are names, as the Rust optimizer has them."""
    named = () if model is None or keeps_names else model.named_parameters()
    known = {id(one): name for name, one in named}
    uses = {}
    for module in model.modules() if model is not None else ():
        if isinstance(module, nn.Embedding | nn.EmbeddingBag):
            uses[id(module.weight)] = "table"
        elif isinstance(module, nn.LayerNorm | nn.RMSNorm):
            uses.update({id(one): "gain" for one in module.parameters()})
    entries: dict[int, Entry] = {}
    for place, one in enumerate(parameters):
        check_not_flattened(one)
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


def _is_plain(parameter: Any) -> bool:
    part = parameter._local_tensor if is_dtensor(parameter) else parameter
    return type(part.detach()) in (Tensor, FakeTensor) and part.layout == torch.strided


def _is_trained(parameter: Tensor) -> bool:
    return parameter.requires_grad and (nn.parameter.is_lazy(parameter) or parameter.numel() > 0)


def _check(name: str, parameter: Tensor, first: Tensor) -> None:
    if nn.parameter.is_lazy(parameter):
        raise ValueError(
            f"parameter `{name}` has no shape yet. Run a batch through the model first"
        )
    if not _is_plain(parameter):
        raise TypeError(
            f"parameter `{name}` is a sparse or quantised tensor, and the rules need plain ones. "
            "Freeze it"
        )
    if is_dtensor(parameter):
        check_placements(name, parameter)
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
    #: Whether the rule's state can follow them to another device.
    _can_move = False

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
        return [
            (one.shape, one.dtype, one.is_meta if self._can_move else one.device)
            for one in self.parameters
        ]

    def let_move(self) -> "Weights":
        """From now on, another device is no other form."""
        self._can_move = True
        self._forms = self._present_forms()
        return self

    def changed_forms(self) -> list[bool]:
        """For each parameter, whether it has since got another shape, dtype or device."""
        return [now != then for now, then in zip(self._present_forms(), self._forms, strict=True)]

    def has_changed_form(self) -> bool:
        return any(self.changed_forms())

    def is_outdated(self, parameters: Sequence[Tensor]) -> bool:
        """Whether that is so, or those of `parameters` that are trained are now others."""
        own = set(map(id, self.parameters))
        is_new = (id(one) not in own and _is_trained(one) for one in parameters)
        are_apart = len({one.device for one in self.parameters}) > 1
        return (
            are_apart
            or any(is_new)
            or not own.issubset(map(id, parameters))
            or self.has_changed_form()
        )

    def flatten(self, tensors: list[Tensor], out: Tensor | None = None) -> Tensor:
        if out is None:
            out = torch.empty(sum(self._sizes), dtype=self.dtype, device=self.device)
        torch._foreach_copy_(self.views(out), tensors)
        return out

    def views(self, flat: Tensor) -> list[Tensor]:
        parts = zip(flat.split(self._sizes), self.entries, strict=True)
        return [part.view(entry.shape) for part, entry in parts]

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

    def write(self, flat: Tensor, chosen: Sequence[bool]) -> None:
        """Sets the `chosen` parameters."""
        triples = zip(self.parameters, self.views(flat), chosen, strict=True)
        pairs = [(one, view) for one, view, takes in triples if takes]
        if pairs:
            torch._foreach_copy_([one for one, _ in pairs], [view for _, view in pairs])
        torch.clear_autocast_cache()


def gather(
    groups: Sequence[Mapping[str, Any]], model: nn.Module | None, *, is_given: bool
) -> Weights:
    """The groups' own names come before those of a model that was only found."""
    parameters = [one for group in groups for one in group["params"]]
    names = [
        name
        for number, group in enumerate(groups)
        for name in group.get("param_names")
        or (f"{number}.{index:06}" for index in range(len(group["params"])))
    ]
    keeps_names = not is_given and "param_names" in groups[0]
    weights = Weights(parameters, describe(parameters, names, model, keeps_names=keeps_names))
    named = zip(names, parameters, strict=True)
    weights.frozen = frozen_matrices(named if model is None else model.named_parameters())
    return weights

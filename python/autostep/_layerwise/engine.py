"""The run of the rule: its start, what it does about changes between steps, and its state dict."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from .. import _groups
from .._engine import Engine, State, own_arithmetic, say, warn
from .._groups import Options
from .._weights import Entry, Weights
from . import bases, points, saving, sketch
from .batch import Member, batches, can_read
from .block import Block, Context
from .judge import finding, judge
from .layout import Place, places_in
from .options import Schedule, check_names, read_pretrained
from .shards import local
from .step import Step, total_squares
from .update import sample_stride

LEAD = 0.3
ASSUMED_BATCH = 48
MAX_SKIPPED = 20
#: After so many edits in a row a tensor's x gets a buffer, so that a clamp costs it no other entry.
EDITS_IN_A_ROW = 2


def _lead(factor: float) -> float:
    return LEAD * min(max((factor - 0.05) / 0.2, 0.0), 1.0)


class Layerwise(Engine):
    has_two_points = True

    def __init__(self, weights: Weights, options: Options, state: State) -> None:
        self.state = state
        #: The steps that the schedule has counted, and those that were skipped.
        self._counts = {"taken": 0, "skipped": 0, "skipped_in_a_row": 0}
        self._scalars: dict[str, float] = {}
        self._last_step: Step | None = None
        self._sketch: Tensor | None = None
        #: The parameters that have been switched since the last step, and whether that was to x.
        self._shown: dict[Tensor, bool] = {}
        self._is_stuck = self._has_warned = False
        self._configure(options, weights)

    def _configure(self, options: Options, weights: Weights | None = None) -> None:
        """With `weights`, those are the ones to train from now on."""
        shared, groups = _groups.resolve(
            options, (weights or self.weights).entries, may_split=False
        )
        _groups.check_settings(shared)
        own = [key for key, value in shared.items() if value is not None]
        if "lr" in own or "step_size" in own:
            raise ValueError("this rule sets its own step. Remove `lr`, or use adamw or sgd")
        known = ["method"] * (shared["rule"] == "auto") + ["pretrained", "schedule"]
        check_names("key", (key for key in own if key not in ("rule", *_groups.SETTINGS)), known)
        for group in (shared, *groups):
            rate = (group.get("lr") or 0) * group.get("schedule_factor", 1)
            for key, value in ("weight_decay", group["weight_decay"]), ("lr", rate):
                if value < 0:
                    raise ValueError(f"`{key}` must be 0 or more, and is {value}")
        self._schedule = Schedule.read(shared.get("schedule"), shared["steps"])
        if weights:
            names = [one.name for one in weights.entries] + [name for name, _ in weights.frozen]
            is_pretrained = read_pretrained(shared.get("pretrained"), names)
            self._are_pretrained = [is_pretrained(one.name) for one in weights.entries]
            self.weights = weights.let_move()
            vars(self).pop("_places", None)
        self.options, self._shared = options, shared
        self._group_of = {member: group for group in groups for member in group["members"]}

    def filled_in(self) -> Options:
        found = {key: self._shared.get(key) for key in ("rule", "pretrained")}
        if self._shared["rule"] == "auto":
            found["method"] = "layerwise"
        if self._shared.get("schedule") is not None:
            found["schedule"] = dataclasses.asdict(self._schedule)
        return {key: value for key, value in found.items() if value is not None}

    @functools.cached_property
    def _places(self) -> list[Place]:
        return list(places_in(self.weights))

    def _members(self) -> list[Member]:
        """Those that have state. A script may have cleared it."""
        states = ((place, self.state.get(place.parameter)) for place in self._places)
        return [Member(place, state) for place, state in states if state]

    def _by_parameter(self) -> list[list[Member]]:
        groups = itertools.groupby(self._members(), lambda member: member.place.member)
        return [list(members) for _, members in groups]

    @own_arithmetic()
    def prepare(
        self,
        parameters: list[Tensor],
        gather: Callable[[], Weights],
        options: Options,
        *,
        is_low_precision: bool,
    ) -> None:
        self._finish_step()
        self.recall_loans()
        if self.has_stepped:
            if self.weights.is_outdated(parameters):
                self._warn_of_new_start()
                self.has_stepped, self._counts["taken"] = False, 0
            elif all(map(self.state.get, self.weights.parameters)):
                self._take_in_changes()
            else:
                self.has_stepped = False
        self.is_at_output, self.loaded = False, frozenset()
        self._shown.clear()
        if not self.has_stepped:
            self._configure(options, gather())
        elif options != self.options:
            self._configure(options)

    def _take_in_changes(self) -> None:
        """Those that the step itself doesn't see to."""
        if self._shown or self.loaded:
            self._switch(output=False)
        before = self._sketch
        if before is not None and sketch.are_unrelated(
            before, sketch.of(self.weights), self._places
        ):
            # The tensors are judged afresh.
            self.has_stepped = False
            return
        replaced = self._replaced()
        for members in self._by_parameter():
            (place, state), blocks = members[0], members[0].state["blocks"]
            if state["ahead"].device != place.parameter.device:
                saving.move(state, place.parameter.device)
            if place.parameter in replaced:
                for batch in batches(members):
                    points.take_in_edits(batch, is_replaced=True)
            if not place.parameter.requires_grad and any(block.lead for block in blocks):
                for batch in batches(members):
                    points.hold(batch)
                for block in blocks:
                    block.lead = 0.0
            if "output" not in state and any(one.edits >= EDITS_IN_A_ROW for one in blocks):
                self._keep_output(members)

    def _are_loaded_at(self, *, output: bool) -> bool:
        loaded = (one for one in self._members() if one.place.parameter in self.loaded)
        return not self.weights.has_changed_form() and all(
            points.is_all_at(batch, output=output) for batch in batches(loaded)
        )

    def _keep_output(self, members: list[Member]) -> None:
        parameter, state = members[0].place.parameter, members[0].state
        for batch in batches(members):
            points.take_in_edits(batch)
            points.show(batch, output=True)
        state["output"] = saving.buffer_like(parameter, self.weights.dtype).copy_(parameter)
        for batch in batches(members):
            points.start_from_output(batch)

    def note_loading(self, parameters: Iterable[Tensor]) -> None:
        if self.has_stepped and self._sketch is None and not self.weights.has_changed_form():
            self._sketch = sketch.of(self.weights)
        super().note_loading(parameters)

    def _switch(self, *, output: bool) -> None:
        self._finish_step()
        own, are_changed, replaced = [], self.weights.changed_forms(), self._replaced()
        for members in self._by_parameter():
            parameter = members[0].place.parameter
            if not are_changed[members[0].place.member]:
                own += [] if parameter in replaced else members
                self._shown[parameter] = output
            elif output and not self._shown.get(parameter):
                points.guess_output(members)
                self._shown[parameter] = True
        for batch in batches(own):
            points.show(batch, output=output)

    @own_arithmetic()
    def step_from_grads(self, loss: float) -> None:
        with torch.autocast(self.weights.parameters[0].device.type, enabled=False):
            gradient_size = self._usual_gradient() if self.has_stepped else self._start()
            if self.has_stepped:
                self._last_step = Step(self._contexts(gradient_size))
                torch.clear_autocast_cache()
                is_at_hand = can_read(self.weights.parameters[0])
                self._sketch = sketch.of(self.weights) if is_at_hand else None
                if not self._last_step.found.is_under_way:
                    self._finish_step()
        if self._is_stuck:
            self._is_stuck = False
            raise FloatingPointError(f"the gradient was not finite in {MAX_SKIPPED} steps in a row")

    @property
    def _count(self) -> int:
        return sum(place.numel for place in self._places)

    def _usual_gradient(self) -> float:
        return sum(math.sqrt(m.block.power) * m.place.numel for m in self._members()) / self._count

    def _contexts(self, gradient_size: float) -> list[tuple[Member, Context]]:
        scheduled = self._schedule.after(self._counts["taken"], self._shared["steps"])
        batch_size = self._shared["batch_size"] or ASSUMED_BATCH
        contexts = []
        for member in self._members():
            if member.place.parameter.requires_grad:
                group = self._group_of[member.place.member]
                factor = scheduled * group["schedule_factor"]
                own = (group["lr"] * factor, group["weight_decay"], _lead(factor))
                contexts.append((member, Context(gradient_size, batch_size, *own)))
        return contexts

    def _start(self) -> float:
        """Judges the tensors, if the gradient can tell anything. Gives its rms."""
        dtype, places = self.weights.dtype, self._places
        self.state.clear()
        for one in self.weights.parameters:
            buffers = {name: saving.buffer_like(one, dtype) for name in ("ahead", "mean_square")}
            if one.dtype != dtype:
                buffers["output"] = saving.buffer_like(one, dtype).copy_(one)
            self.state[one] = {**buffers, "blocks": []}
        total = total_squares([m for m in self._members() if m.place.parameter.grad is not None])
        # torch.distributed.checkpoint has the state made by a step on zeros.
        if not 0 < total < math.inf:
            self._report(0.0 if total == 0 else None)
            return 0.0
        said = [self._are_pretrained[place.member] for place in places]
        verdicts = judge(places, said, self.weights.frozen)
        large = bases.large_rank(places, has_frozen=bool(self.weights.frozen))
        for number, (place, verdict) in enumerate(zip(places, verdicts, strict=True)):
            state = self.state[place.parameter]
            like = local(state["ahead"])
            tensors = bases.start(place, number, large, like) if verdict.origin.is_rotated else {}
            tensors["sample"] = like.new_zeros(math.ceil(place.numel / sample_stride(place.numel)))
            tensors["checksums"] = points.blank_checksums(place.local_sides[0], like)
            state["blocks"].append(Block(verdict, tensors))
        for batch in batches(self._members()):
            points.take_in_edits(batch)
        self.has_stepped = True
        if any(one is not False for one in said):
            say(finding(places, verdicts))
        return math.sqrt(total / self._count)

    def _finish_step(self) -> None:
        step, self._last_step = self._last_step, None
        if step:
            shares = step.finish()
            self._counts["taken"] += shares is not None
            self._report(shares)

    def _report(self, shares: float | None) -> None:
        """None for a step that was skipped."""
        counts = self._counts
        counts["skipped"] += shares is None
        counts["skipped_in_a_row"] = counts["skipped_in_a_row"] + 1 if shares is None else 0
        self._is_stuck = counts["skipped_in_a_row"] >= MAX_SKIPPED
        share = (shares or 0.0) / self._count
        self._scalars = {"skipped_steps": float(counts["skipped"]), "step_size": share}
        if shares is None and not self._has_warned:
            self._has_warned = True
            warn(
                "a gradient is not finite, so its step is skipped. scalars['skipped_steps'] counts "
                f"these, and {MAX_SKIPPED} in a row end the run"
            )

    def scalars(self) -> dict[str, float]:
        self._finish_step()
        return self._scalars

    @own_arithmetic()
    def save(self) -> tuple[dict[str, Any], dict[Tensor, dict[str, Any]]]:
        """What holds for all, and each parameter's entry, in types that `weights_only` reads."""
        self._finish_step()
        are_changed = self.weights.changed_forms()
        entries, replaced = {}, self._replaced()
        for members in self._by_parameter():
            place, parameter = members[0].place, members[0].place.parameter
            if parameter.shape != members[0].state["ahead"].shape:
                continue

            def lend(tensor: Tensor, parameter: Tensor = parameter) -> Tensor:
                return (self.lent_weights if tensor is parameter else self.lent_state).lend(tensor)

            entries[parameter] = saving.save(
                members, lend, is_replaced=parameter in replaced, is_cast=are_changed[place.member]
            )
        shared = {
            "has_stepped": self.has_stepped and len(entries) == len(self.weights.parameters),
            "entries": [entry._asdict() for entry in self.weights.entries],
            **self._counts,
        }
        return shared, entries

    @own_arithmetic()
    def load(
        self, shared: dict[str, Any], entries: dict[Tensor, Any], parameters: list[Tensor]
    ) -> None:
        """Goes on from what `save` gave, and sets the weights. An error changes nothing."""
        weights = Weights(parameters, [Entry(**entry) for entry in shared["entries"]])
        if shared["has_stepped"]:
            for entry, one in zip(weights.entries, weights.parameters, strict=True):
                saving.check(entries.get(one, {}), entry.name, one, weights.dtype)
        self._finish_step()
        self.recall_loans()
        self._is_stuck = False
        self._counts = {key: shared[key] for key in self._counts}
        self.has_stepped, self._scalars, self._sketch = shared["has_stepped"], {}, None
        reusable = {} if self.weights.has_changed_form() else dict(self.state)
        self.state.clear()
        if not self.has_stepped:
            return
        # The groups are read again at the next step.
        self.weights, self.options = weights.let_move(), {**self.options, "is_outdated": True}
        vars(self).pop("_places", None)
        self.state.update({one: reusable.get(one) or {"blocks": []} for one in weights.parameters})
        for members in self._by_parameter():
            saving.load(entries[members[0].place.parameter], members, weights.dtype)
        self._shown, self.loaded = dict.fromkeys(weights.parameters, False), frozenset()
        if self.is_at_output:
            self._switch(output=True)
        torch.clear_autocast_cache()

    def __getstate__(self) -> dict[str, Any]:
        self._finish_step()
        return {key: value for key, value in super().__getstate__().items() if key != "_places"}

"""`auto` tells trained tensors from new ones."""

import copy

import autostep
import pytest
import torch
from helpers import flat
from torch import nn
from torch.nn.functional import cross_entropy

TEACHER = torch.randn(2, 24, 10, generator=torch.Generator().manual_seed(0))


def build(seed=0, *, norm=nn.Identity):
    torch.manual_seed(seed)
    layers = [nn.Linear(24, 96), norm(96), nn.ReLU(), nn.Linear(96, 96), norm(96), nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(96, 10))


def loss(model, task, samples=64):
    x = torch.randn(samples, 24)
    return cross_entropy(model(x), (x @ (TEACHER[0] + task * TEACHER[1])).argmax(1))


def fit(model, count, task=0.0, optimizer=None, **options):
    """The loss afterwards."""
    optimizer = optimizer or autostep.Optimizer(model.train(), **options)
    for _ in range(count):
        optimizer.zero_grad()
        loss(model, task).backward()
        optimizer.step()
    return loss(model.eval(), task, 4000).item()


@pytest.fixture(scope="module", params=["auto", "adamw"])
def pretrained(request):
    model = build()
    fit(model, 500, **{"rule": "adamw", "lr": 5e-3} if request.param == "adamw" else {})
    return lambda: copy.deepcopy(model)


@pytest.fixture
def finding(caplog):
    def of(model, **options):
        caplog.clear()
        fit(model, 3, **options)
        (said,) = caplog.messages
        return said.split("to be: ")[1].split(". If that")[0]

    return of


class Adapted(nn.Module):
    def __init__(self, base):
        super().__init__()
        self.base = base
        self.a = nn.Linear(base.in_features, 4, bias=False)
        self.b = nn.Linear(4, base.out_features, bias=False)
        nn.init.zeros_(self.b.weight)

    def forward(self, x):
        return self.base(x) + self.b(self.a(x))


def with_adapters(model):
    model.requires_grad_(False)
    model[0], model[3] = Adapted(model[0]), Adapted(model[3])
    return model


def test_it_says_once_what_it_found(pretrained, finding):
    assert finding(build()) == "6 new"
    assert finding(pretrained()[:4].append(nn.Linear(96, 10))).startswith("4 pretrained, 2 new")
    assert finding(with_adapters(pretrained())) == "4 in adapters"
    for name, one in (model := pretrained()).named_parameters():
        one.requires_grad_(name in ("0.bias", "3.bias"))
    assert finding(model) == "2 pretrained"


def test_the_option_overrides_the_values(pretrained, finding):
    assert finding(build(), pretrained=True) == "6 pretrained"
    assert finding(build(), pretrained="0") == "2 pretrained (`0.bias`, `0.weight`), 4 new"
    assert finding(pretrained(), pretrained=["!6"]).endswith("2 new (`6.bias`, `6.weight`)")
    with pytest.raises(ValueError, match="`7` matches no weight"):
        autostep.Optimizer(build(), pretrained=["7"])


@pytest.mark.parametrize(
    "start",
    [
        nn.init.orthogonal_,
        nn.init.zeros_,
        nn.init.eye_,
        nn.init.kaiming_normal_,
        lambda weight: nn.init.trunc_normal_(weight, std=0.02),
        lambda weight: nn.init.sparse_(weight, 0.9, std=0.3),
    ],
)
def test_other_starts_are_new_and_train(start, finding):
    def started():
        model = build()
        start(model[6].weight if start is nn.init.zeros_ else model[3].weight)
        return model

    assert finding(started()) == "6 new"
    assert fit(started(), 300) < 1.2 * fit(started(), 300, rule="adamw", lr=5e-3)


def test_a_deep_trained_network_gets_short_steps_unless_it_is_called_new():
    def distance(**options):
        torch.manual_seed(0)
        widths = [24, *[256] * 20, 10]
        model = nn.Sequential(*map(nn.Linear, widths, widths[1:]))
        for layer in model:
            # Rows that are alike, as training leaves them.
            layer.weight.data += 0.02 * torch.randn(layer.in_features)
        start = flat(model)
        fit(model, 20, **options)
        return (flat(model) - start).norm()

    assert distance() < 0.2 * distance(pretrained=False)


def first_shares(depth, classes, frozen=0):
    """The first steps of a pretrained body's last layer and of its head, as shares of their rms."""
    torch.manual_seed(0)
    model = nn.Sequential(*(nn.Linear(128, 128) for _ in range(depth)), nn.Linear(128, classes))
    model[:frozen].requires_grad_(False)
    starts = [layer.weight.detach().clone() for layer in model[-2:]]
    optimizer = autostep.Optimizer(model, pretrained=[f"!{depth}"])
    for one in model[frozen:].parameters():
        one.grad = torch.ones_like(one)
    optimizer.step()
    moves = zip(model[-2:], starts, strict=True)
    # The warm-up gives the first step a twelfth.
    return [12 * ((one.weight - start).norm() / start.norm()).item() for one, start in moves]


@pytest.mark.parametrize(
    ("depth", "frozen", "factor"), [(24, 0, 1), (60, 0, 1 / 2), (120, 0, 1 / 3), (60, 40, 1)]
)
def test_the_more_pretrained_layers_take_steps_the_shorter_those_are(depth, frozen, factor):
    assert first_shares(depth, 2, frozen)[0] == pytest.approx(factor * 1.15 / 128, rel=0.06)


@pytest.mark.parametrize(("classes", "share"), [(2, 0.02), (4, 0.024), (40, 0.16), (100, 0.3)])
def test_a_head_of_more_classes_takes_longer_steps(classes, share):
    assert first_shares(24, classes)[1] == pytest.approx(share, rel=0.06)


def test_trained_weights_that_are_loaded_after_a_step_are_judged_afresh(pretrained, caplog):
    optimizer = autostep.Optimizer(model := build(1))
    fit(model, 1, optimizer=optimizer)
    model.train().load_state_dict(pretrained().state_dict())
    fit(model, 1, optimizer=optimizer)
    assert "6 new" in caplog.messages[-2] and " pretrained" in caplog.messages[-1]


@pytest.mark.parametrize("task", [0.0, 0.5, 3.0])
def test_going_on_from_a_trained_network_is_level_with_tuned_adamw(pretrained, task):
    tuned = min(
        fit(pretrained(), 200, task, rule="adamw", lr=lr, schedule="cosine", steps=200)
        for lr in (1e-3, 3e-3, 1e-2)
    )
    assert fit(pretrained(), 200, task) < 1.3 * tuned


def test_adapters_train(pretrained):
    model = with_adapters(pretrained())
    assert fit(model, 300, 0.5) < 0.4 * loss(pretrained(), 0.5, 4000)


def test_a_wrong_guess_is_not_fatal():
    assert fit(build(), 600, pretrained=True) < 0.3

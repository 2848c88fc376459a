"""`auto` in ordinary scripts: it does nothing there that AdamW wouldn't."""

import contextlib
import copy
from functools import partial
from itertools import cycle

import autostep
import pytest
import torch
from helpers import flat, loss_of, network, plain_network, train, train_without_closure
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy
from torch.optim import lr_scheduler


def regressor(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(10, 32), nn.Tanh(), nn.Linear(32, 1))


def error(model, samples=128, noise=0.0, *, scale=1.0, shift=0.0):
    x = torch.randn(samples, 10)
    wanted = x[:, 0] + x[:, 1] + noise * torch.randn(samples)
    return ((model(x)[:, 0] - shift) / scale - wanted).square().mean()


def fit(optimizer, loss, steps, scheduler=None):
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        if scheduler:
            scheduler.step()


@pytest.mark.parametrize("set_to_none", [True, False])
def test_an_idle_head_keeps_what_it_learnt(set_to_none):
    heads = nn.ModuleList([regressor(0), regressor(1)])
    optimizer = autostep.Optimizer(heads, weight_decay=0.01)
    fit(optimizer, lambda: error(heads[0], noise=0.1), 200)
    before = flat(heads.eval()[0])
    heads.train()
    unused = (lambda: 0) if set_to_none else (lambda: 0 * error(heads[0]))
    fit(optimizer, lambda: error(heads[1], noise=0.1) + unused(), 300)
    assert flat(heads.eval()[0]).equal(before)
    assert max(error(head, 2000) for head in heads) < 0.01


def test_a_policy_gradient_trains_although_its_loss_is_zero():
    torch.manual_seed(0)
    policy = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 4))

    def loss():
        states = torch.randn(16, 4)
        choice = torch.distributions.Categorical(logits=policy(states))
        actions = choice.sample((8,))
        rewards = (actions == states.argmax(1)).float()
        log_p = choice.log_prob(actions)
        return (-(log_p - log_p.detach()).exp() * (rewards - rewards.mean(0))).mean()

    fit(autostep.Optimizer(policy), loss, 300)
    states = torch.randn(2000, 4)
    assert policy.eval()(states).softmax(1).gather(1, states.argmax(1, keepdim=True)).mean() > 0.85


@pytest.mark.parametrize(("factor", "shift"), [(1, -100), (1, 1e6), (2**-20, 0), (2**20, 0)])
def test_the_losss_value_and_unit_change_nothing(factor, shift):
    results = []
    for each, more in [(1, 0), (factor, shift)]:
        model = regressor()
        fit(autostep.Optimizer(model), lambda: error(model) * each + more, 30)  # noqa: B023
        results.append(flat(model))
    torch.testing.assert_close(*results, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("scale", "shift", "most"), [(1e3, 0, 0.02), (1e5, 2e5, 0.02), (1e-3, 0, 0.1)]
)
def test_badly_scaled_targets_train(scale, shift, most):
    """The targets' variance is 2, in the error's unit."""

    def final_error(seed):
        torch.manual_seed(seed)
        model = nn.Sequential(nn.Linear(10, 64), nn.ReLU(), nn.Linear(64, 1))
        fit(autostep.Optimizer(model), lambda: error(model, scale=scale, shift=shift), 600)
        return error(model.eval(), 2000, scale=scale, shift=shift).item()

    assert max(map(final_error, range(3))) < most


def test_targets_without_noise_are_fitted_as_closely_as_by_adamw_with_decay():
    errors = []
    for is_ours in (True, False):
        model = regressor()
        rule = autostep.Optimizer(model) if is_ours else torch.optim.AdamW(model.parameters(), 0.02)
        scheduler = None if is_ours else lr_scheduler.CosineAnnealingLR(rule, 600)
        fit(rule, partial(error, model), 600, scheduler)
        errors.append(error(model.eval(), 2000))
    assert errors[0] < errors[1]


def test_a_few_large_entries_do_not_fade():
    weight = nn.Parameter(torch.randn(4000, generator=torch.manual_seed(0)) / 100)
    weight.data[:3] = 1
    optimizer = autostep.Optimizer([weight], pretrained=False)
    # Their gradient says nothing, so only noise moves them.
    fit(optimizer, lambda: weight @ torch.randn(4000), 300)
    optimizer.eval()
    assert (weight[:3] - 1).abs().max() < 0.2


def test_batches_that_alternate_between_the_classes_do_not_stall_the_run():
    """As a discriminator's do, whose gradients then oppose each other at any step size."""
    model, labels = regressor(), cycle([0.0, 1.0])

    def loss(samples=32):
        label, x = next(labels), torch.randn(samples, 10) + 1
        x[:, 0] += 2 * label
        return binary_cross_entropy_with_logits(model(x), torch.full((samples, 1), label))

    fit(autostep.Optimizer(model), loss, 600)
    model.eval()
    # The least possible is 0.36.
    assert (loss(4000) + loss(4000)) / 2 < 0.45


@pytest.mark.parametrize("weight_decay", [0, 0.1])
@pytest.mark.parametrize("is_pruned", [True, False])
def test_weights_whose_gradient_is_masked_stay(is_pruned, weight_decay):
    model = regressor()
    weight, kept = model[0].weight, torch.rand(32, 10) < 0.3
    weight.data *= kept if is_pruned else 1
    start = weight.detach().clone()
    weight.register_hook(lambda grad: grad * kept)
    fit(autostep.Optimizer(model, weight_decay=weight_decay), lambda: error(model), 300)
    assert error(model.eval(), 2000) < 0.03 and weight[~kept].equal(start[~kept])


@pytest.mark.filterwarnings("ignore:autostep. a gradient is not finite")
@pytest.mark.parametrize("bad", [1e25, torch.nan, torch.inf])
@pytest.mark.parametrize("rule", ["auto", "relative_soap", "adgd", "adamw", "sls", "prodigy"])
def test_one_bad_gradient_changes_nothing(rule, bad):
    model, calm = network(norm=False), network(norm=False)
    optimizer = autostep.Optimizer(model, rule)
    train(model, optimizer, 3)

    def spoilt():
        optimizer.zero_grad()
        (loss := loss_of(model, 0)).backward()
        model[0].weight.grad[0, 0] = bad
        return loss

    with contextlib.nullcontext() if rule == "auto" else pytest.raises(FloatingPointError):
        optimizer.step(spoilt)
    expected = train(calm, autostep.Optimizer(calm, rule), 8)[3:]
    assert train(model, optimizer, range(3, 8)) == expected


def test_an_enormous_but_finite_gradient_does_not_stall_the_run():
    model = regressor()
    optimizer = autostep.Optimizer(model)
    fit(optimizer, lambda: error(model), 5)
    fit(optimizer, lambda: error(model) * 1e15, 1)
    fit(optimizer, lambda: error(model), 200)
    assert error(model.eval(), 2000) < 0.01


def test_skipped_steps_are_counted_and_warned_of_once_and_too_many_end_the_run():
    model = regressor()
    optimizer = autostep.Optimizer(model)
    factors = iter(([1.0] + [torch.nan] * 19) * 2)
    with pytest.warns(UserWarning, match=r"scalars\['skipped_steps'\]") as warned:
        fit(optimizer, lambda: error(model) * next(factors), 40)
    assert len(warned) == 1 and optimizer.scalars["skipped_steps"] == 38
    with pytest.raises(FloatingPointError, match="20 steps in a row"):
        fit(optimizer, lambda: error(model) * torch.nan, 1)


def test_adamws_usual_weight_decay_does_no_harm():
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Embedding(500, 16), nn.Flatten(), nn.Linear(128, 32), nn.Tanh(), nn.Linear(32, 4)
    )

    def loss():
        tokens = torch.randint(500, (32, 8))
        return cross_entropy(model(tokens), tokens[:, 0] % 4)

    fit(autostep.Optimizer(model, batch_size=32, weight_decay=0.01), loss, 600)
    tokens = torch.randint(500, (2000, 8))
    assert (model.eval()(tokens).argmax(1) == tokens[:, 0] % 4).float().mean() > 0.99


def test_weight_decay_holds_a_pushed_weight_where_adamw_does():
    ours, theirs = (nn.Parameter(torch.linspace(1, 2, 5)) for _ in range(2))
    optimizer = autostep.Optimizer([ours], weight_decay=0.2)
    fit(optimizer, lambda: -ours.sum(), 500)
    fit(torch.optim.AdamW([theirs], 0.1, weight_decay=0.2), lambda: -theirs.sum(), 500)
    optimizer.eval()
    torch.testing.assert_close(ours, theirs, rtol=0.1, atol=0)


def test_weights_that_are_loaded_later_are_where_it_goes_on_from():
    def build():
        return nn.Sequential(nn.Embedding(100, 8), nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 1))

    def loss():
        rows = torch.randint(10, (64,))
        return (model(rows)[:, 0] - rows % 2).square().mean()

    torch.manual_seed(0)
    model, loaded = build(), build()
    optimizer = autostep.Optimizer(model)
    fit(optimizer, loss, 1)
    model.load_state_dict(loaded.state_dict())
    fit(optimizer, loss, 300)
    assert model.eval()[0].weight[10:].equal(loaded[0].weight[10:]) and loss() < 1e-3


def test_a_projection_after_each_step_does_not_stall_the_run():
    model = regressor()
    optimizer = autostep.Optimizer(model)
    for _ in range(400):
        fit(optimizer, lambda: error(model), 1)
        model[0].weight.data /= 3 * model[0].weight.data.norm(dim=1, keepdim=True)
    assert error(model.eval(), 2000) < 0.01


def by_hand(optimizer):
    class Script:
        left = 100

        def step(self):
            self.left -= 1
            optimizer.param_groups[0]["lr"] = self.left / 100

    return Script()


@pytest.mark.parametrize(
    ("options", "scheduler"),
    [
        ({"schedule": "linear", "steps": 100}, lambda _: None),
        ({"schedule": {"name": "cosine", "warmup": 10}, "steps": 100}, lambda _: None),
        ({}, lambda optimizer: lr_scheduler.CosineAnnealingLR(optimizer, 100)),
        ({}, lambda it: lr_scheduler.LambdaLR(it, lambda t: min(t / 10, (100 - t) / 90))),
        ({}, by_hand),
    ],
)
def test_under_a_schedule_that_decays_the_weights_end_as_the_result(options, scheduler):
    model = regressor()
    optimizer = autostep.Optimizer(list(model.parameters()), **options)
    fit(optimizer, lambda: error(model, noise=0.3), 100, scheduler(optimizer))
    last = flat(model)
    optimizer.eval()
    assert flat(model).equal(last) and error(model, 2000) < 0.03


def test_a_stack_of_experts_is_stepped_as_its_matrices_would_be():
    torch.manual_seed(0)
    stack = nn.Parameter(
        torch.randn(3, 6, 8, dtype=torch.float64) * torch.arange(1, 4)[:, None, None]
    )
    apart = [nn.Parameter(one.detach().clone()) for one in stack]
    for experts, parameters in [(stack, [stack]), (apart, apart)]:
        torch.manual_seed(1)
        optimizer = autostep.Optimizer(parameters)

        def loss(experts=experts):
            x = torch.randn(16, 6, dtype=torch.float64)
            return ((x @ experts[int(torch.randint(3, ()))]).tanh() - x[:, :1]).square().mean()

        fit(optimizer, loss, 60)
        optimizer.eval()
    torch.testing.assert_close(flat([stack]), flat(apart), rtol=1e-9, atol=1e-9)


def test_the_state_is_two_buffers_and_thin_bases():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 2000), nn.Linear(2000, 2000), nn.Linear(2000, 2))
    train_without_closure(model, optimizer := autostep.Optimizer(model), 3)
    sizes = []
    for one in model.parameters():
        ahead, mean_square, (block,) = optimizer.state[one].values()
        assert ahead.shape == mean_square.shape == one.shape
        sizes += map(torch.numel, (ahead, mean_square, *block.tensors.values()))
    assert sum(sizes) < 2.15 * len(flat(model))


@pytest.mark.parametrize(
    "clear", [dict.clear, lambda state: [one.clear() for one in state.values()]]
)
def test_clearing_the_state_starts_anew(clear):
    optimizer = autostep.Optimizer(model := plain_network(), pretrained=False)
    train(model, optimizer, 5)
    clear(optimizer.state)
    fresh = copy.deepcopy(model)
    assert train(model, optimizer, 5) == train(
        fresh, autostep.Optimizer(fresh, pretrained=False), 5
    )


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_weights_in_16_bits_lose_no_small_steps(dtype):
    results = []
    for each in (dtype, torch.float32):
        weight = nn.Parameter(torch.linspace(1, 2, 64).to(dtype).to(each))
        optimizer = autostep.Optimizer([{"params": [weight], "lr": 0.01}], pretrained=True)
        for _ in range(300):
            weight.grad = torch.ones_like(weight)
            optimizer.step()
        # Each step is far under the weights' precision.
        assert 1.5 * optimizer.scalars["step_size"] < torch.finfo(dtype).eps / 2
        optimizer.eval()
        results.append(weight.detach())
    assert results[0].equal(results[1].to(dtype)) and results[0][0] < 1


def test_gradients_are_enough():
    model, usual = plain_network(), plain_network()
    optimizer = autostep.Optimizer(model)
    for step in range(5):
        grads = torch.autograd.grad(loss_of(model, step), list(model.parameters()))
        for one, grad in zip(model.parameters(), grads, strict=True):
            one.grad = grad
        optimizer.step()
    train(usual, autostep.Optimizer(usual), 5)
    assert flat(model).equal(flat(usual))

"""Parameter groups."""

import copy

import autostep
import pytest
import schedulefree
import torch
from helpers import closure_of, flat, output_of, plain_network, train
from torch import nn
from torch.optim import lr_scheduler
from torch.testing import assert_close


def groups(model, first=None, second=None):
    """They alternate in the order of the names."""
    weights, biases = ([model[0].weight, model[3].weight], [model[0].bias, model[3].bias])
    return [{"params": weights, **(first or {})}, {"params": biases, **(second or {})}]


@pytest.mark.parametrize(
    ("rule", "peer", "own"),
    [
        ("adamw", torch.optim.AdamW, {"betas": (0.5, 0.9)}),
        ("adam", torch.optim.Adam, {"eps": 1e-3}),
        ("sgd", torch.optim.SGD, {"momentum": 0.9}),
        ("adagrad", torch.optim.Adagrad, {"lr_decay": 0.1}),
    ],
)
def test_a_baseline_takes_groups_as_pytorchs_does_under_a_scheduler_clipping_and_edits(
    rule, peer, own
):
    ours, theirs = plain_network(), plain_network()
    second, shared = {"lr": 0.2, "weight_decay": 0, **own}, {"lr": 0.03, "weight_decay": 0.1}
    optimizers = [
        autostep.Optimizer(groups(ours, None, second), rule, clip_norm=0.1, **shared),
        peer(groups(theirs, None, second), **shared),
    ]
    for model, optimizer in zip((ours, theirs), optimizers, strict=True):
        scheduler = lr_scheduler.LambdaLR(optimizer, [lambda t: t / 10, lambda t: 0.9**t])
        for step in range(12):
            closure_of(model, optimizer, step)()
            if model is theirs:
                nn.utils.clip_grad_norm_(model.parameters(), 0.1)
            optimizer.step()
            scheduler.step()
            model[0].weight.data.clamp_(max=0.3)
    assert_close(flat(ours), flat(theirs), rtol=1e-9, atol=1e-12)


def test_schedule_free_takes_groups_as_its_authors_does():
    ours, theirs = plain_network(), plain_network()
    own = ({"weight_decay": 0.1}, {"lr": 0.1})
    optimizer = autostep.Optimizer(groups(ours, *own), "schedule_free", lr=0.02)
    peer = schedulefree.AdamWScheduleFree(groups(theirs, *own), lr=0.02)
    peer.train()
    train(ours, optimizer, 10)
    train(theirs, peer, 10)
    assert_close(output_of(ours, optimizer), output_of(theirs, peer))


def first_step(*own):
    model, start = plain_network(), plain_network()
    optimizer = autostep.Optimizer(groups(model, *own))
    train(model, optimizer, 1)
    optimizer.eval()
    pairs = zip(groups(model), groups(start), strict=True)
    return [flat(now["params"]) - flat(then["params"]) for now, then in pairs]


def test_under_auto_a_groups_lr_is_a_factor_and_its_weight_decay_its_own():
    weights, biases = first_step()
    assert_close(first_step({"lr": 0.1}, {"lr": 2}), [0.1 * weights, 2 * biases])
    assert_close(first_step({"lr": 0}), [0 * weights, biases])
    decayed = first_step({"weight_decay": 0.5})
    towards_zero = -flat(groups(plain_network())[0]["params"])
    assert (decayed[0] - weights).sign().equal(towards_zero.sign()) and decayed[1].equal(biases)


@pytest.mark.parametrize("own", [({"lr": 2e-5}, {"lr": 1e-3}), ({"lr": 2e-5}, {})])
def test_learning_rates_that_were_meant_for_adamw_are_not_taken_for_factors(own):
    with pytest.warns(UserWarning, match="taken for another optimizer's"):
        assert_close(first_step(*own), first_step())


@pytest.mark.parametrize("rule", ["auto", "adamw", "muon", "soap", "schedule_free"])
def test_groups_resume_exactly_and_can_be_copied(rule):
    model, again = plain_network(0), plain_network(1)
    optimizer = autostep.Optimizer(groups(model, {"weight_decay": 0.1}, {"lr": 0.05}), rule)
    train(model, optimizer, 4)
    state, (twin, twins) = optimizer.state_dict(), copy.deepcopy((model, optimizer))
    resumed = autostep.Optimizer(groups(again), rule)
    resumed.load_state_dict(state)
    expected = train(model, optimizer, range(4, 8))
    assert train(again, resumed, range(4, 8)) == train(twin, twins, range(4, 8)) == expected
    for one in optimizer, resumed, twins:
        one.eval()


@pytest.mark.parametrize(
    ("rule", "own", "message"),
    [
        ("adgd", {"weight_decay": 0.1}, "groups differ in `weight_decay`"),
        ("relative_soap", {"weight_decay": 0.1}, "groups differ in `weight_decay`"),
        ("auto", {"batch_size": 8}, "groups differ in `batch_size`"),
        ("auto", {"lr": -1}, "`lr` must be 0 or more"),
        ("adamw", {"weight_decay": "much"}, "`weight_decay` must be a finite number"),
        ("adamw", {"betas": (2, 2)}, "betas"),
    ],
)
def test_a_group_that_the_rule_cannot_take_is_refused_at_once(rule, own, message):
    with pytest.raises(ValueError, match=message):
        autostep.Optimizer(groups(plain_network(), None, own), rule)

"""Several evaluations in one step, and steps that fail."""

import copy

import autostep
import pytest
import torch
from helpers import (
    as_list,
    closure_of,
    flat,
    loss_of,
    network,
    plain_network,
    train,
    train_without_closure,
)
from torch.utils.checkpoint import checkpoint


@pytest.mark.parametrize(
    "given", [lambda model: model, as_list, lambda model: model[4].parameters()]
)
@pytest.mark.parametrize("rule", ["adgd", "sls"])
def test_each_evaluation_has_the_same_masks_and_the_statistics_move_once(rule, given):
    model, masks = network(dropout=0.5), []
    optimizer = autostep.Optimizer(given(model), rule)
    train(model, optimizer, 2)
    once = copy.deepcopy(model)
    model[3].register_forward_hook(lambda _, __, output: masks.append(output == 0))
    torch.manual_seed(5)
    optimizer.step(closure_of(model, optimizer, 2))
    random_state = torch.get_rng_state()
    torch.manual_seed(5)
    loss_of(once, 2)
    assert len(masks) > 1 and all(mask.equal(masks[0]) for mask in masks)
    assert flat(model.buffers()).equal(flat(once.buffers()))
    assert random_state.equal(torch.get_rng_state())


class Interrupt(KeyboardInterrupt):
    pass


@pytest.mark.parametrize(
    ("rule", "failing_call"), [("auto", 1), ("adamw", 1), ("adgd", 2), ("sls", 2), ("tensor", 3)]
)
def test_an_exception_comes_back_as_itself_and_leaves_no_trace(rule, failing_call):
    model, calm = network().double(), network().double()
    optimizer, reference = (
        autostep.Optimizer(one, rule, full_batch=rule == "tensor") for one in (model, calm)
    )
    train(model, optimizer, 3)
    before, calls, error = flat([*model.parameters(), *model.buffers()]), [], Interrupt()

    def closure():
        calls.append(closure_of(model, optimizer, 3)())
        if len(calls) == failing_call:
            raise error
        return calls[-1]

    with pytest.raises(Interrupt) as raised:
        optimizer.step(closure)
    assert raised.value is error and raised.traceback[-1].name == "closure"
    assert flat([*model.parameters(), *model.buffers()]).equal(before)
    assert train(model, optimizer, range(3, 8)) == train(calm, reference, 8)[3:]


@pytest.mark.parametrize("spoil", ["loss", "gradient"])
def test_a_batch_that_is_not_finite_can_be_passed_over(spoil):
    model, calm = network(norm=False), network(norm=False)
    optimizer = autostep.Optimizer(model, "relative_soap")
    train_without_closure(model, optimizer, 3)
    (loss_of(model, 0) + (torch.nan if spoil == "loss" else 0)).backward()
    if spoil == "gradient":
        model[0].bias.grad[0] = torch.inf
    for loss in [None] if spoil == "loss" else [None, 1.0]:
        with pytest.raises(FloatingPointError, match="not finite"):
            optimizer.step(loss=loss)
    expected = train(calm, autostep.Optimizer(calm, "relative_soap"), 6)[3:]
    assert train(model, optimizer, range(3, 6)) == expected


@pytest.mark.parametrize("rule", ["auto", "adgd"])
def test_a_closure_that_breaks_the_contract_is_told_how(rule):
    model = network()
    optimizer = autostep.Optimizer(model, rule)
    with pytest.raises(RuntimeError, match=r"must call backward\(\)"):
        optimizer.step(lambda: loss_of(model, 0))
    train(model, optimizer, 2)
    with pytest.raises(RuntimeError, match=r"must call backward\(\)"):
        optimizer.step(lambda: loss_of(model, 0))


def test_a_rule_that_compares_losses_refuses_what_it_cannot_evaluate_again():
    model = network()
    optimizer = autostep.Optimizer(model, "sls")
    with pytest.raises(ValueError, match="one number, and is None"):
        optimizer.step(lambda: loss_of(model, 0).backward())
    loss_of(model, 1).backward()
    with pytest.raises(RuntimeError, match="micro-batches inside the closure"):
        optimizer.step(lambda: loss_of(model, 0).backward())
    with pytest.raises(RuntimeError, match="inside its own closure"):
        optimizer.step(lambda: optimizer.step(closure_of(model, optimizer, 0)))


def test_newtons_steps_are_right_where_checkpointing_hides_the_hessian():
    model, plain = plain_network(), plain_network()
    optimizer = autostep.Optimizer(model, "tensor", full_batch=True)
    layer = model[0].forward
    model[0].forward = lambda x: checkpoint(layer, x.requires_grad_(), use_reentrant=True)
    expected = train(plain, autostep.Optimizer(plain, "tensor", full_batch=True), [0] * 4)
    assert train(model, optimizer, [0] * 4) == pytest.approx(expected, rel=1e-6)


def test_a_closure_may_leave_the_zeroing_to_a_rule_that_calls_it_again():
    model, tidy = network(), network()
    optimizer = autostep.Optimizer(model, "adgd")
    optimizer.zero_grad = lambda: None
    assert train(model, optimizer, 5) == train(tidy, autostep.Optimizer(tidy, "adgd"), 5)

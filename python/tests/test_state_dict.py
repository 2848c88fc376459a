"""Resuming."""

import copy
import io
import pickle
from pathlib import Path

import autostep
import pytest
import torch
from helpers import OPTIONS, flat, network, output_of, plain_network, train, train_without_closure
from torch import nn

STORED = Path(__file__).parents[2] / "tests" / "fixtures" / "optimizers"


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("rule", ["auto", "adgd", "adamw", "sls", "dog", "soap", "muon", "lbfgs"])
@pytest.mark.parametrize("is_saved_in_eval", [False, True])
@pytest.mark.parametrize("order", [1, -1])
def test_a_resume_is_exact_from_either_mode_and_in_either_order(rule, is_saved_in_eval, order):
    settings = {"full_batch": rule == "lbfgs"}
    model, again = network(0), network(1)
    optimizer = autostep.Optimizer(model, rule, **settings, **OPTIONS.get(rule, {}))
    train(model, optimizer, 6)
    if is_saved_in_eval:
        optimizer.eval()
    states = copy.deepcopy(model.state_dict()), optimizer.state_dict()
    optimizer.train()
    expected = train(model, optimizer, range(6, 12))

    # The options come from the state dict.
    resumed = autostep.Optimizer(again, rule, **settings)
    for taker, state in list(zip((again, resumed), states, strict=True))[::order]:
        taker.load_state_dict(through_a_file(state))
    go_on = train if rule in ("adgd", "sls", "lbfgs") else train_without_closure
    assert go_on(again, resumed, range(6, 12)) == expected
    assert output_of(again, resumed).equal(output_of(model, optimizer))
    assert resumed.scalars == optimizer.scalars


def test_a_state_dict_can_be_loaded_twice_and_by_an_optimizer_of_parameters():
    model = plain_network()
    optimizer = autostep.Optimizer(model)
    train(model, optimizer, 4)
    state, expected = optimizer.state_dict(), train(model, optimizer, 4)
    for taker in optimizer, autostep.Optimizer(list(model.parameters())):
        taker.load_state_dict(state)
        assert train(model, taker, 4) == expected
        taker.eval()


def test_a_state_dict_from_before_the_first_step_fixes_no_weights():
    model, fresh = network(1), network(1)
    optimizer = autostep.Optimizer(model)
    optimizer.load_state_dict(autostep.Optimizer(network(0)).state_dict())
    assert train(model, optimizer, 3) == train(fresh, autostep.Optimizer(fresh), 3)


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))]
)
def test_a_model_and_its_optimizer_can_be_copied_together(duplicate):
    model = network()
    optimizer = autostep.Optimizer(model)
    train(model, optimizer, 4)
    twin, twins_optimizer = duplicate((model, optimizer))
    assert flat(twin.eval()).equal(output_of(model, optimizer))
    assert train_without_closure(twin.train(), twins_optimizer, 4) == train(model, optimizer, 4)


def test_a_wrong_state_dict_is_refused_and_changes_nothing():
    def state_of(model, *arguments, **options):
        optimizer = autostep.Optimizer(model, *arguments, **options)
        train(model, optimizer, 2)
        return optimizer.state_dict()

    model, calm = plain_network(), plain_network()
    optimizer = autostep.Optimizer(model, "adamw")
    train(model, optimizer, 2)
    wider = nn.Sequential(nn.Linear(4, 9), nn.Linear(9, 2)).double()
    short, later = state_of(plain_network(), "adamw", lr=1), state_of(plain_network(), "adamw")
    del short["autostep"]["rule"]["tensors"]["rule.mean"]
    later["autostep"]["format"] += 1
    for state, message in [
        (torch.optim.AdamW(model.parameters()).state_dict(), "not the state dict of an autostep"),
        (state_of(plain_network(), "sgd"), "of the rule sgd"),
        (state_of(wider, "adamw", lr=1), r"`0.bias` has the shape \[9\]"),
        (state_of(plain_network().float(), "adamw"), "another dtype"),
        (short, "`rule.mean` is missing"),
        (later, "later release"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(state)
    expected = train(calm, autostep.Optimizer(calm, "adamw"), 4)[2:]
    assert train(model, optimizer, range(2, 4)) == expected


@pytest.mark.parametrize("rule", ["auto", "adgd", "adamw"])
def test_a_stored_state_dict_goes_on_as_it_did(rule):
    stored, model = torch.load(STORED / f"python_{rule}.pt"), plain_network(1)
    optimizer = autostep.Optimizer(model, rule)
    optimizer.load_state_dict(stored["optimizer"])
    assert train(model, optimizer, range(5, 9)) == pytest.approx(stored["next_losses"], rel=1e-6)


def test_an_earlier_releases_auto_keeps_its_method_when_it_is_saved_again():
    stored, model = torch.load(STORED / "python_auto.pt"), plain_network(1)
    first, second = autostep.Optimizer(plain_network(2)), autostep.Optimizer(model)
    first.load_state_dict(stored["optimizer"])
    second.load_state_dict(through_a_file(first.state_dict()))
    assert train(model, second, range(5, 9)) == pytest.approx(stored["next_losses"], rel=1e-6)
    assert "polyak_step" in second.scalars


@pytest.mark.parametrize("rule", ["auto", "adamw"])
def test_a_stored_state_dict_with_groups_goes_on_as_it_did(rule):
    stored, model = torch.load(STORED / f"python_{rule}_groups.pt"), plain_network(1)
    groups = [{"params": model[index].parameters()} for index in (0, -1)]
    optimizer = autostep.Optimizer(groups, rule)
    optimizer.load_state_dict(stored["optimizer"])
    assert train(model, optimizer, range(5, 9)) == pytest.approx(stored["next_losses"], rel=1e-6)
    optimizer.eval()

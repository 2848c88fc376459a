"""Resuming."""

import copy
import pickle
from pathlib import Path

import autostep
import pytest
import torch
from helpers import (
    OPTIONS,
    flat,
    network,
    output_of,
    plain_network,
    through_a_file,
    train,
    train_without_closure,
)
from torch import nn
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

STORED = Path(__file__).parents[2] / "tests" / "fixtures" / "optimizers"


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


@pytest.mark.parametrize("rule", ["auto", "dog"])
def test_a_run_can_be_rolled_back_straight_after_it_was_saved(rule):
    model = network()
    train(model, optimizer := autostep.Optimizer(model, rule), 4)
    saved, expected = through_a_file(optimizer.state_dict()), train(model, optimizer, 4)
    model.state_dict()
    optimizer.load_state_dict(saved)
    assert train_without_closure(model, optimizer, 4) == expected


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
    training = flat(model)
    model.state_dict()
    twin, twins_optimizer = duplicate((model, optimizer))
    assert flat(twin).equal(training) and flat(twin.eval()).equal(output_of(model, optimizer))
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


def test_a_wrong_state_dict_of_auto_is_refused_and_changes_nothing():
    def state_of(model):
        train(model, optimizer := autostep.Optimizer(model, weight_decay=0.5), 2)
        return optimizer.state_dict()

    model, calm = plain_network(), plain_network()
    train(model, optimizer := autostep.Optimizer(model), 2)
    wider = nn.Sequential(nn.Linear(4, 8), nn.Linear(8, 3)).double()
    short = state_of(plain_network())
    del short["state"][3]["ahead"]
    for state, message in [
        (state_of(wider), r"`1.bias` has the shape \[3\]"),
        (state_of(plain_network().float()), "another dtype"),
        (short, "`ahead` of `3.bias` is missing"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(state)
    assert train(model, optimizer, range(2, 4)) == train(calm, autostep.Optimizer(calm), 4)[2:]


@pytest.mark.parametrize("rule", ["auto", "adamw"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("clamps", [1, 4])
def test_a_resume_is_exact_in_16_bits_and_straight_after_an_edit(rule, dtype, clamps):
    def go(model, optimizer, steps):
        for step in steps:
            train(model, optimizer, [step])
            if step >= 6 - clamps:
                model[0].weight.data.clamp_(-0.3, 0.3)
        return output_of(model, optimizer)

    model, again, calm = (network(seed, norm=False).to(dtype) for seed in (0, 1, 0))
    go(model, optimizer := autostep.Optimizer(model, rule), range(6))
    resumed = autostep.Optimizer(again, rule)
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    expected = go(calm, autostep.Optimizer(calm, rule), range(10))
    assert go(model, optimizer, range(6, 10)).equal(expected)
    assert go(again, resumed, range(6, 10)).equal(expected)


def test_saving_and_loading_copy_nothing_that_the_optimizer_has_already():
    model = network()
    train(model, optimizer := autostep.Optimizer(model), 4)
    weight, state = model[0].weight, optimizer.state_dict()
    own = {**optimizer.state[weight], "output": weight}
    addresses = {key: own[key].data_ptr() for key in ("ahead", "mean_square", "output")}
    assert addresses == {key: state["state"][0][key].data_ptr() for key in addresses}
    optimizer.load_state_dict(through_a_file(state))
    own = {**optimizer.state[weight], "output": weight}
    assert addresses == {key: own[key].data_ptr() for key in addresses}


@pytest.mark.parametrize("rule", ["auto", "adamw", "adgd"])
def test_a_distributed_checkpoint_keeps_the_state(rule, tmp_path):
    def state_of(model, optimizer):
        return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))

    model, again = network(0), network(1)
    optimizer, resumed = autostep.Optimizer(model, rule), autostep.Optimizer(again, rule)
    train(model, optimizer, 4)
    checkpoint.save(state_of(model, optimizer), checkpoint_id=tmp_path)
    checkpoint.load(state := state_of(again, resumed), checkpoint_id=tmp_path)
    set_state_dict(
        again, resumed, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
    )
    assert train(again, resumed, range(4, 8)) == train(model, optimizer, range(4, 8))


@pytest.mark.parametrize("rule", ["auto", "adgd", "adgd_plus", "adamw"])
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


@pytest.mark.parametrize("name", ["python_auto_plain", "python_auto_plain_bf16"])
def test_a_stored_state_dict_of_auto_in_plain_pytorch_goes_on_as_it_did(name):
    stored, model = torch.load(STORED / f"{name}.pt"), plain_network(1)
    is_half = name.endswith("bf16")
    optimizer = autostep.Optimizer(model.bfloat16() if is_half else model)
    optimizer.load_state_dict(stored["optimizer"])
    assert output_of(model, optimizer).equal(stored["output"])
    expected = pytest.approx(stored["next_losses"], rel=2e-2 if is_half else 1e-6)
    assert train(model, optimizer, range(5, 9)) == expected


@pytest.mark.parametrize("rule", ["auto", "adamw"])
def test_a_stored_state_dict_with_groups_goes_on_as_it_did(rule):
    stored, model = torch.load(STORED / f"python_{rule}_groups.pt"), plain_network(1)
    groups = [{"params": model[index].parameters()} for index in (0, -1)]
    optimizer = autostep.Optimizer(groups, rule)
    optimizer.load_state_dict(stored["optimizer"])
    assert train(model, optimizer, range(5, 9)) == pytest.approx(stored["next_losses"], rel=1e-6)
    optimizer.eval()


def test_a_stored_pickle_stays_at_the_output_point_until_it_is_told_to_train():
    fresh = plain_network()
    unbroken = autostep.Optimizer(fresh, "schedule_free", lr=0.05)
    train(fresh, unbroken, 4)
    model, optimizer = torch.load(STORED / "python_pickled_in_eval.pt", weights_only=False)
    torch.testing.assert_close(flat(model.train()), output_of(fresh, unbroken))
    optimizer.train()
    expected = train(fresh, unbroken, range(4, 8))
    assert train(model, optimizer, range(4, 8)) == pytest.approx(expected, abs=1e-9)

"""Under FSDP2, loopback ranks take the steps that one process takes on all their batches."""

import datetime
import os

import autostep
import pytest
import torch
import torch.distributed as dist
from helpers import flat, through_a_file
from models import build, loss_of
from torch import nn
from torch.distributed import checkpoint, fsdp
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
    set_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import Shard, distribute_tensor
from torch.testing import assert_close

KINDS = ("new", "trained", "adapted")
#: An old torch's FSDP2 needs some help to run on the CPU.
IS_OLD = not hasattr(torch.cpu.Stream, "record_event")
FIRST, MORE = range(10), range(10, 14)


def made(kind):
    # FSDP2 takes no scalar, and BatchNorm would see only its rank's samples.
    model = build(kind)
    model.scale, model.batch_norm = nn.Parameter(torch.ones(1).double()), nn.Identity()
    return model


def sharded(model):
    mesh = init_device_mesh("cpu", (dist.get_world_size(),))
    for module in (*model.layers, model):
        fsdp.fully_shard(module, mesh=mesh, reshard_after_forward=not IS_OLD)
    return model


def fit(model, optimizer, steps):
    ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    for step in steps:
        optimizer.zero_grad()
        loss = loss_of(model, step, slice(ranks[0], None, ranks[1]))
        # One rank's bad batch must be skipped by all.
        (loss * torch.nan if step == 5 and ranks[0] == 0 else loss).backward()
        optimizer.step()
        if step == 7:
            with torch.no_grad():
                loss_of(model.eval(), 0)
            model.train()


def result(model):
    values = model.state_dict().values()
    return flat(one.full_tensor() if hasattr(one, "full_tensor") else one for one in values)


def state_of(model, optimizer, **options):
    states = get_state_dict(model, optimizer, options=StateDictOptions(**options))
    return dict(zip(("model_state_dict", "optim_state_dict"), states, strict=True))


def resumed(model, folder):
    optimizer = autostep.Optimizer(model, weight_decay=0.1)
    checkpoint.load(state := state_of(model, optimizer), checkpoint_id=folder)
    set_state_dict(model, optimizer, **state)
    fit(model, optimizer, MORE)
    return result(model)


def from_the_start(folder):
    results = {}
    for kind in KINDS:
        model = sharded(made(kind))
        fit(model, optimizer := autostep.Optimizer(model, weight_decay=0.1), FIRST)
        checkpoint.save(state_of(model, optimizer), checkpoint_id=folder / kind)
        fit(model, optimizer, MORE)
        results[kind] = result(model)
    assert resumed(sharded(made("new")), folder / "new").equal(results["new"])

    # As accelerate does it: the groups get the shards, and a checkpoint is whole, on rank 0.
    model, again = made("new"), sharded(made("new"))
    optimizer = autostep.Optimizer(list(model.parameters()), weight_decay=0.1)
    optimizer.param_groups[0]["params"] = list(sharded(model).parameters())
    fit(model, optimizer, FIRST)
    whole = {"full_state_dict": True, "broadcast_from_rank0": True}
    state = through_a_file(state_of(model, optimizer, cpu_offload=True, **whole))
    optimizer = autostep.Optimizer(again)
    options = StateDictOptions(**whole)
    set_model_state_dict(again, state["model_state_dict"], options=options)
    set_optimizer_state_dict(again, optimizer, state["optim_state_dict"], options=options)
    fit(again, optimizer, MORE)
    assert result(again).equal(results["new"])
    check_refusals()
    return results


def check_refusals():
    optimizer = autostep.Optimizer(model := made("new"))
    with pytest.raises(RuntimeError, match="Make the optimizer after fully_shard"):
        fit(sharded(model), optimizer, [0])
    by_columns = distribute_tensor(torch.ones(4, 4), init_device_mesh("cpu", (2,)), [Shard(1)])
    with pytest.raises(TypeError, match="tensor parallelism"):
        autostep.Optimizer([nn.Parameter(by_columns)])
    with pytest.raises(TypeError, match="ZeroRedundancyOptimizer"):
        ZeroRedundancyOptimizer(made("new").parameters(), autostep.Optimizer)
    for keeps_parameters in (False, True):
        first = fsdp.FullyShardedDataParallel(
            nn.Linear(4, 4), device_id=torch.device("cpu"), use_orig_params=keeps_parameters
        )
        with pytest.raises(TypeError, match="FSDP1"):
            autostep.Optimizer(first)


def from_the_checkpoints(folder):
    return {kind: resumed(sharded(made(kind)), folder / kind) for kind in KINDS}


def work(rank, ranks, job, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    if IS_OLD:
        torch.cpu.Stream.record_event = lambda _: torch.cpu.Event()
        torch.cpu.Stream.wait_event = lambda *_: None
    store, patience = f"file://{folder}/store{ranks}", datetime.timedelta(minutes=2)
    dist.init_process_group("gloo", store, patience, ranks, rank)
    results = job(folder)
    if rank == 0:
        torch.save(results, folder / "results.pt")
    dist.destroy_process_group()


def on_ranks(ranks, job, folder):
    torch.multiprocessing.spawn(work, (ranks, job, folder), nprocs=ranks)
    return torch.load(folder / "results.pt")


@pytest.mark.filterwarnings("ignore:autostep. a gradient is not finite", "ignore:torch.distributed")
def test_two_ranks_match_one_process_and_resume_on_three_and_on_one(tmp_path):
    expected = {}
    for kind in KINDS:
        fit(model := made(kind), autostep.Optimizer(model, weight_decay=0.1), [*FIRST, *MORE])
        expected[kind] = result(model)
    exact = {"rtol": 1e-9, "atol": 1e-9}
    assert_close(on_ranks(2, from_the_start, tmp_path), expected, **exact)
    assert_close(on_ranks(3, from_the_checkpoints, tmp_path), expected, **exact)
    assert_close({kind: resumed(made(kind), tmp_path / kind) for kind in KINDS}, expected, **exact)

"""Two processes on loopback give what one gives on both their batches."""

import copy
import os

import autostep
import pytest
import torch
import torch.distributed as dist
from helpers import batch, flat, needs_native, output_of, plain_network, train
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Shard, distribute_tensor
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

CASES = [
    ("auto", "model"),
    ("auto", "before wrapping"),
    ("auto", "parameters"),
    *(
        (rule, "model")
        for rule in ("relative_soap", "adgd", "sls", "sps", "adamw", "lbfgs", "tensor")
    ),
]


def result(rule, given, rank=None):
    # The wrapper hands rank 0's weights to the others.
    model = inner = plain_network(rank or 0)
    full_batch = rule in ("lbfgs", "tensor")
    early = autostep.Optimizer(inner, rule) if given == "before wrapping" else None
    if rank is not None:
        model = DistributedDataParallel(inner)
    params = list(model.parameters()) if given == "parameters" else model
    optimizer = early or autostep.Optimizer(params, rule, full_batch=full_batch)
    for step in range(5):
        share = slice(None) if rank is None else slice(rank, None, 2)
        inputs, labels = (one[share] for one in batch(0 if full_batch else step, 32, torch.float64))

        def closure(inputs=inputs, labels=labels):
            optimizer.zero_grad()
            loss = cross_entropy(model(inputs), labels)
            loss.backward()
            return loss

        if rule in ("auto", "relative_soap"):
            closure()
            optimizer.step()
        else:
            optimizer.step(closure)
    return output_of(model, optimizer)


def work(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    results = [result(*case, rank) for case in CASES]
    for rule in ("auto", "sps"):
        model = DistributedDataParallel(plain_network())
        optimizer = autostep.Optimizer(model, rule)
        train(model, optimizer, range(rank, 6, 2))
        twins = copy.deepcopy((model, optimizer))
        assert train(*twins, range(rank, 6, 2)) == train(model, optimizer, range(rank, 6, 2))
    shards = distribute_tensor(torch.ones(4, 4), init_device_mesh("cpu", (2,)), [Shard(0)])
    with pytest.raises(TypeError, match="adgd works on one flat vector"):
        autostep.Optimizer([torch.nn.Parameter(shards)], "adgd")
    if rank == 0:
        alone = plain_network()
        optimizer = autostep.Optimizer(alone, "relative_soap", process_group=False)
        alone(batch(0, dtype=torch.float64)[0]).square().mean().backward()
        optimizer.step()
        assert not flat(alone).equal(flat(plain_network()))
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


@needs_native
def test_the_ranks_agree_to_the_bit_and_with_one_process(tmp_path):
    torch.multiprocessing.spawn(work, (tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    for case, one, other in zip(CASES, first, second, strict=True):
        assert one.equal(other), case
        assert_close(
            one, result(*case), rtol=1e-6, atol=1e-7, msg=lambda text, case=case: f"{case}: {text}"
        )

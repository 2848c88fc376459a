"""Saves plain.safetensors in the ways that people use torch.save, and some files that are unfit."""

import argparse
import os
from collections.abc import Callable

import numpy as np
import torch
from safetensors.torch import load_file
from torch import nn

net = nn.Sequential(
    *(nn.Conv2d(1, 4, 3, bias=False), nn.BatchNorm2d(4), nn.ReLU(), nn.Flatten()),
    *(nn.Dropout(0.0), nn.Linear(144, 10)),
)
net.load_state_dict(load_file("plain.safetensors"))
weights = net.state_dict()
torch.save(weights, "zipped.pth")
torch.save(weights, "protocol_4.pth", pickle_protocol=4)
torch.save(weights, "older.pth", _use_new_zipfile_serialization=False)
torch.save(net.state_dict(keep_vars=True), "parameters.pth")
torch.save({f"model._orig_mod.{k}": v.double() for k, v in weights.items()}, "wrapped.pth")

# Views into one storage, at an offset and out of order.
storage = torch.cat([torch.ones(7), weights["5.weight"].T.flatten(), weights["5.bias"]])
views = {"5.weight": storage[7:-10].view(144, 10).T, "5.bias": storage[-10:]}
torch.save(weights | views, "views.pth")

optimizer = torch.optim.Adam(net.parameters())
schedule = torch.optim.lr_scheduler.MultiStepLR(optimizer, [3])
net.eval()(torch.ones(2, 1, 8, 8)).sum().backward()
checkpoint = {
    "epoch": 3,
    "best": np.float64(0.9),
    "loss": torch.tensor(0.1),
    "args": argparse.Namespace(lr=0.1, device=torch.device("cpu")),
    "model_state_dict": weights,
    "ema": {name: value * 0 for name, value in weights.items()},
    "optimizer": optimizer.state_dict(),
    "schedule": schedule.state_dict(),
}
torch.save(checkpoint, "checkpoint.pth")


class Command:
    def __reduce__(self) -> tuple[Callable[[str], None], tuple[str]]:
        return os.mkdir, ("ran",)


torch.save(weights | {"extra": Command()}, "code.pth")
torch.save(net, "module.pth")
torch.save({"generator": weights, "critic": weights}, "two.pth")
torch.save([1, 2], "list.pth")
torch.save({"5.bias": torch.zeros(1).expand(10**6, 10**6)}, "expanded.pth")

torch.serialization.set_crc32_options(False)
torch.save(weights, "no_checksums.pth")
torch.jit.script(net).save("no_checksums.pt")
print("null")

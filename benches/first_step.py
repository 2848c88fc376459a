"""The least a PyTorch script does to take one step on the digits, for timing from outside."""

import sys

import numpy as np
import torch
from torch import nn

table = torch.from_numpy(np.loadtxt(sys.argv[1], delimiter=",", dtype=np.float32))
images, labels = table[:, :64], table[:, 64].long()
images = (images - images.mean()) / images.std()
net = nn.Sequential(nn.Linear(64, 1000), nn.ReLU(), nn.Linear(1000, 10))
nn.functional.cross_entropy(net(images[:128]), labels[:128]).backward()
with torch.no_grad():
    for weight in net.parameters():
        weight.add_(weight.grad, alpha=-1e-3)

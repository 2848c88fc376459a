"""An ordinary PyTorch training loop, switched from AdamW to autostep by the marked line."""

import autostep
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

torch.manual_seed(0)
# Points of the plane, labelled by the squares of a chessboard.
points = torch.rand(5000, 2) * 4 - 2
labels = points.floor().sum(1).remainder(2).long()
loader = DataLoader(TensorDataset(points[:4000], labels[:4000]), batch_size=128, shuffle=True)

model = nn.Sequential(nn.Linear(2, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 2))
# Was: optimizer = torch.optim.AdamW(model.parameters(), lr=1e-3)
optimizer = autostep.Optimizer(model)

for epoch in range(1, 11):
    model.train()
    for inputs, targets in loader:
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(inputs), targets)
        loss.backward()
        optimizer.step()

    model.eval()
    with torch.no_grad():
        accuracy = (model(points[4000:]).argmax(1) == labels[4000:]).float().mean()
    print(f"epoch {epoch}: step {optimizer.scalars['step_size']:.3f}, accuracy {accuracy:.3f}")

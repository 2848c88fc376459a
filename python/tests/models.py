"""A model with every kind of tensor that `auto` treats apart."""

import torch
from torch import nn


class Everything(nn.Module):
    """Long sides get reflections and short ones whole bases. Some tensors have one shape."""

    def __init__(self):
        super().__init__()
        self.table, self.types = nn.Embedding(150, 140), nn.Embedding(2, 140)
        self.layers = nn.ModuleList(nn.Linear(140, 140) for _ in range(3))
        self.norm, self.scale = nn.LayerNorm(140), nn.Parameter(torch.tensor(1.0))
        self.conv, self.batch_norm = nn.Conv1d(140, 12, 3, padding=1), nn.BatchNorm1d(12)
        self.experts = nn.Parameter(torch.randn(3, 12, 130) / 4)
        self.neck, self.head = nn.Linear(130, 90), nn.Linear(90, 5)

    def forward(self, tokens, expert):
        hidden = self.table(tokens) + self.types(tokens % 2)
        for layer in self.layers:
            hidden = hidden + layer(self.norm(hidden)).tanh()
        hidden = self.batch_norm(self.conv(hidden.mT)).relu().mean(2)
        hidden = hidden @ self.experts[expert]
        return self.head(self.neck(hidden.tanh()).tanh()) * self.scale


class Adapted(nn.Module):
    def __init__(self, base):
        super().__init__()
        self.base, self.a = base, nn.Linear(140, 4, bias=False)
        self.b = nn.Linear(4, 140, bias=False)
        nn.init.zeros_(self.b.weight)

    def forward(self, x):
        return self.base(x) + self.b(self.a(x))


def build(kind):
    torch.manual_seed(0)
    model = Everything()
    if kind != "new":
        layers = (model.table, *model.layers, model.conv)
        for weight in (*(layer.weight.data for layer in layers), *model.experts.data):
            # Rows that are alike, as training leaves them.
            weight += weight[0].clone()
    if kind == "adapted":
        model.requires_grad_(False).head.requires_grad_(True)
        model.layers = nn.ModuleList(map(Adapted, model.layers))
    return model.double()


def loss_of(model, step, share=slice(None)):
    tokens = torch.randint(150, (18, 4), generator=torch.Generator().manual_seed(step))[share]
    return nn.functional.cross_entropy(model(tokens, step % 3), tokens[:, 0] % 5)

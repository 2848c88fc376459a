"""The shipped models as PyTorch modules, with the names that model.safetensors uses."""

from collections import OrderedDict
from collections.abc import Callable

import torch
from torch import Tensor, nn


def conv(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, kernel, stride, padding=kernel // 2, bias=False)


def named(**layers: nn.Module) -> nn.Sequential:
    return nn.Sequential(OrderedDict(layers))


class BasicBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        self.conv1, self.bn1 = conv(inputs, outputs, 3, stride), nn.BatchNorm2d(outputs)
        self.conv2, self.bn2 = conv(outputs, outputs, 3), nn.BatchNorm2d(outputs)
        self.downsample = nn.Sequential()
        if stride > 1:
            self.downsample.extend([conv(inputs, outputs, 1, stride), nn.BatchNorm2d(outputs)])

    def forward(self, x: Tensor) -> Tensor:
        hidden = self.bn1(self.conv1(x)).relu()
        return (self.bn2(self.conv2(hidden)) + self.downsample(x)).relu()


def resnet18(has_imagenet_stem: bool = False) -> nn.Module:
    first = conv(3, 64, 7, 2) if has_imagenet_stem else conv(3, 64, 3)
    net = named(conv1=first, bn1=nn.BatchNorm2d(64), relu=nn.ReLU())
    if has_imagenet_stem:
        net.add_module("maxpool", nn.MaxPool2d(3, 2, 1))
    for stage, (inputs, outputs) in enumerate([(64, 64), (64, 128), (128, 256), (256, 512)], 1):
        blocks = nn.Sequential(BasicBlock(inputs, outputs), BasicBlock(outputs, outputs))
        net.add_module(f"layer{stage}", blocks)
    net.add_module("pool", nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten()))
    net.add_module("fc", nn.Linear(512, 10))
    return net


class DenseLayer(nn.Module):
    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.norm1, self.conv1 = nn.BatchNorm2d(inputs), conv(inputs, 128, 1)
        self.norm2, self.conv2 = nn.BatchNorm2d(128), conv(128, 32, 3)

    def forward(self, x: Tensor) -> Tensor:
        hidden = self.conv1(self.norm1(x).relu())
        return torch.cat([x, self.conv2(self.norm2(hidden).relu())], 1)


def densenet121() -> nn.Module:
    features = named(conv0=conv(3, 64, 3))
    for stage, (inputs, count) in enumerate([(64, 6), (128, 12), (256, 24), (512, 16)], 1):
        layers = {f"denselayer{i + 1}": DenseLayer(inputs + 32 * i) for i in range(count)}
        features.add_module(f"denseblock{stage}", named(**layers))
        if stage < 4:
            width = inputs + 32 * count
            transition = named(
                norm=nn.BatchNorm2d(width),
                relu=nn.ReLU(),
                conv=conv(width, width // 2, 1),
                pool=nn.AvgPool2d(2),
            )
            features.add_module(f"transition{stage}", transition)
    features.add_module("norm5", nn.BatchNorm2d(1024))
    pool = nn.Sequential(nn.ReLU(), nn.AvgPool2d(4), nn.Flatten())
    return named(features=features, pool=pool, classifier=nn.Linear(1024, 10))


def mlp(activation: nn.Module, inputs: int = 3072) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(inputs, 1000), activation, nn.Linear(1000, 10))


def small_cnn() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(3, 6, 5), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(6, 16, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
        *(nn.Linear(400, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10)),
    )


class Residual(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        hidden = x
        for layer in self:
            hidden = layer(hidden)
        return x + hidden


def every_layer() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(3, 5, 4, 2, 1, bias=False), nn.BatchNorm2d(5), nn.LeakyReLU()),
        *(nn.MaxPool2d(3, 2, 1), nn.Conv2d(5, 6, 3), nn.ELU(), nn.AvgPool2d(2)),
        Residual(nn.GELU(), nn.BatchNorm2d(6)),
        *(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(6, 7), nn.BatchNorm1d(7), nn.SiLU()),
        *(nn.Linear(7, 8, bias=False), Residual(nn.Linear(8, 8), nn.Tanh()), nn.Linear(8, 10)),
    )


class Transformer(nn.Module):
    """Causal if it has an output at each position."""

    def __init__(
        self, embedding: nn.Module, steps: int, outputs: int, sizes: tuple[int, int, int]
    ) -> None:
        super().__init__()
        layers, width, heads = sizes
        self.embedding, self.positions = embedding, nn.Embedding(steps, width)
        block = nn.TransformerEncoderLayer(
            width, heads, 4 * width, 0.0, "gelu", batch_first=True, norm_first=True
        )
        self.encoder = nn.TransformerEncoder(block, layers, nn.LayerNorm(width), False)
        self.head, self.is_causal = nn.Linear(width, outputs), outputs == 256
        self.mask = nn.Transformer.generate_square_subsequent_mask(steps).isinf()
        for table in self.modules():
            if isinstance(table, nn.Embedding):
                nn.init.normal_(table.weight, std=0.02)

    def forward(self, x: Tensor) -> Tensor:
        x = self.embedding(x)
        x = (x.flatten(2).mT if x.dim() == 4 else x) + self.positions.weight
        x = (
            self.encoder(x, self.mask, is_causal=True)
            if self.is_causal
            else self.encoder(x).mean(1)
        )
        return self.head.forward(x)


def layer_norms() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(3, 2, 8, 8), nn.LayerNorm([2, 4, 4]), nn.Flatten(), nn.LayerNorm(32)),
        nn.Linear(32, 10),
    )


NETWORKS: dict[str, Callable[[], nn.Module]] = {
    "tiny_gpt": lambda: Transformer(nn.Embedding(256, 128), 128, 256, (2, 128, 4)),
    "bigrams": lambda: nn.Sequential(
        *(nn.Embedding(256, 6), nn.Linear(6, 7), nn.LayerNorm(7), nn.ReLU(), nn.Linear(7, 256))
    ),
    "patches": lambda: Transformer(nn.Conv2d(3, 24, 4, 4), 64, 10, (2, 24, 3)),
    "layer_norms": layer_norms,
    "imagenet_resnet18": lambda: resnet18(has_imagenet_stem=True),
    "linear": lambda: nn.Sequential(nn.Flatten(), nn.Linear(3072, 10)),
    "mlp": lambda: mlp(nn.ReLU()),
    "mlp_sigmoid": lambda: mlp(nn.Sigmoid()),
    "small_cnn": small_cnn,
    "resnet18": resnet18,
    "densenet121": densenet121,
    "every_layer": every_layer,
}

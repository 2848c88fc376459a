"""The recipe of Jordan, "94% on CIFAR-10 in 3.29 Seconds on a Single GPU", written from the paper.

It prints, as JSON, the step, the seconds of training and the test accuracy at a few late steps.
"""

import argparse
import json
import math
from collections.abc import Iterator
from itertools import count, pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, pad, unfold
from torch_peers import Batch, read_images, time_steps

BATCH_SIZE, EPOCHS, WIDTHS = 1024, 9.9, [24, 64, 256, 256]
# The step size and the decay are for 1,024 samples, with what momentum adds.
STEP_SIZE, DECAY, MOMENTUM = 11.5, 0.0153, 0.85
NORM_BIAS_FACTOR, LABEL_SMOOTHING, LOGIT_SCALE = 64, 0.2, 1 / 9
WHITENING_IMAGES, WHITENING_BIAS_EPOCHS = 5000, 3
SHIFT, LOOKAHEAD_STEPS = 2, 5
# As shares of the run. Before them, it is far from its final accuracy.
SCORED_AT = [0.85, 0.9, 0.95, 1]


def whitening(images: Tensor) -> nn.Conv2d:
    """Each 2×2 patch's principal components at unit variance, and their negatives."""
    patches = unfold(images, 2).mT.flatten(0, 1)
    variances, directions = torch.linalg.eigh(patches.T @ patches / len(patches))
    filters = (directions / (variances + 5e-4).sqrt()).T.flip(0)
    layer = nn.Conv2d(3, WIDTHS[0], 2)
    layer.weight = nn.Parameter(torch.cat([filters, -filters]).view(-1, 3, 2, 2), False)
    layer.bias = nn.Parameter(torch.zeros(WIDTHS[0]))
    return layer


def conv(inputs: int, outputs: int) -> nn.Conv2d:
    layer = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
    nn.init.dirac_(layer.weight.data[:inputs])
    return layer


def norm(channels: int) -> list[nn.Module]:
    layer = nn.BatchNorm2d(channels, eps=1e-12, momentum=0.4)
    layer.weight.requires_grad_(False)
    return [layer, nn.GELU()]


def network(images: Tensor) -> nn.Sequential:
    net = nn.Sequential(whitening(images[:WHITENING_IMAGES]), nn.GELU())
    for inputs, width in pairwise(WIDTHS):
        net.extend([conv(inputs, width), nn.MaxPool2d(2), *norm(width)])
        net.extend([conv(width, width), *norm(width)])
    net.extend([nn.MaxPool2d(3), nn.Flatten(), nn.Linear(WIDTHS[-1], 10, bias=False)])
    net.to(memory_format=torch.channels_last)
    return net


def epochs(images: Tensor, labels: Tensor) -> Iterator[Batch]:
    """Each image is shifted at random, and flipped in every other epoch."""
    sides = torch.arange(32, device=images.device)
    padded = pad(images, [SHIFT] * 4, "reflect").permute(0, 2, 3, 1).contiguous()
    starts_flipped = torch.rand(len(labels), device=images.device) < 0.5
    for epoch in count():
        order = torch.randperm(len(labels), device=images.device)
        for rows in order.split(BATCH_SIZE)[: len(labels) // BATCH_SIZE]:
            top, left = torch.randint(2 * SHIFT + 1, (2, len(rows), 1), device=images.device)
            is_flipped = starts_flipped[rows, None] ^ (epoch % 2 == 1)
            down, across = top + sides, left + torch.where(is_flipped, 31 - sides, sides)
            crops = padded[rows[:, None, None], down[:, :, None], across[:, None]]
            yield crops.permute(0, 3, 1, 2), labels[rows]


class Run:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        splits = read_images("airbench", options.folder)
        self.images, self.labels, *self.test = (part.to(options.device) for part in splits)
        self.net = network(self.images.cpu()).to(options.device)
        self.an_epoch = len(self.labels) // BATCH_SIZE
        self.total = math.ceil(EPOCHS * self.an_epoch)

    def autocast(self) -> torch.autocast:
        return torch.autocast(self.labels.device.type, torch.bfloat16, self.options.bf16)

    def loss(self, images: Tensor, labels: Tensor) -> Tensor:
        with self.autocast():
            logits = self.net(images).float() * LOGIT_SCALE
        return cross_entropy(logits, labels, reduction="sum", label_smoothing=LABEL_SMOOTHING)

    def optimizer(self) -> torch.optim.SGD:
        unit = 1024 * (1 + 1 / (1 - MOMENTUM))
        biases = {layer.bias for layer in self.net if isinstance(layer, nn.BatchNorm2d)}
        trained = [one for one in self.net.parameters() if one.requires_grad]
        groups = []
        for is_bias, factor in [(True, NORM_BIAS_FACTOR), (False, 1)]:
            own = [one for one in trained if (one in biases) == is_bias]
            peak = factor * STEP_SIZE / unit
            decay = DECAY * BATCH_SIZE / unit / peak
            groups.append({"params": own, "peak": peak, "weight_decay": decay})
        return torch.optim.SGD(groups, momentum=MOMENTUM, nesterov=True, fused=True)

    def steps(self) -> Iterator[None]:
        """Its first turn only compiles and warms caches."""
        loss = torch.compile(self.loss) if self.options.compile else self.loss
        whitening_bias, batches = self.net.get_parameter("0.bias"), epochs(self.images, self.labels)
        fast = [one for one in self.net.state_dict().values() if one.is_floating_point()]
        slow = [one.clone() for one in fast]
        for is_trained in (False, True):
            whitening_bias.requires_grad_(is_trained)
            loss(*next(epochs(self.images, self.labels))).backward()
        torch._foreach_copy_(fast, slow)
        optimizer = self.optimizer()
        yield
        for step in range(self.total):
            whitening_bias.requires_grad_(step < WHITENING_BIAS_EPOCHS * self.an_epoch)
            factor = np.interp(step / self.total, [0, 0.23, 1], [0.2, 1, 0.07])
            for group in optimizer.param_groups:
                group["lr"] = float(factor) * group["peak"]
            optimizer.zero_grad()
            loss(*next(batches)).backward()
            optimizer.step()
            if (step + 1) % LOOKAHEAD_STEPS == 0:
                kept = 0.95**LOOKAHEAD_STEPS * ((step + 1) / self.total) ** 3
                torch._foreach_lerp_(slow, fast, 1 - kept)
            if (step + 1) % LOOKAHEAD_STEPS == 0 or step + 1 == self.total:
                torch._foreach_copy_(fast, slow)
            yield

    def accuracy(self) -> float:
        """Each image counts twice, and shifted a pixel each way once; and all that flipped too."""

        def guesses(images: Tensor) -> Tensor:
            padded = pad(images, [1] * 4, "reflect")
            views = [(images, 2), (padded[..., :-2, :-2], 1), (padded[..., 2:, 2:], 1)]
            views += [(view.flip(-1), weight) for view, weight in views]
            logits = [weight * self.net(view).float() for view, weight in views]
            return torch.stack(logits).sum(0).argmax(1)

        images, labels = self.test
        self.net.eval()
        with torch.no_grad(), self.autocast():
            guessed = torch.cat([guesses(part) for part in images.split(100)])
        self.net.train()
        return float((guessed == labels).float().mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="CIFAR-10's")
    parser.add_argument("--threads", type=int, required=True)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--bf16", action="store_true")
    parser.add_argument("--compile", action="store_true")
    parser.add_argument("--trial", type=int, help="print only the seconds of so many steps")
    options = parser.parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(options.threads)
    torch.backends.cudnn.benchmark = True
    run = Run(options)
    steps = run.steps()
    next(steps)
    if options.trial:
        print(json.dumps(time_steps(steps, options.trial)))
        return
    scores, seconds = [], 0.0
    for last, step in pairwise([0, *(round(share * run.total) for share in SCORED_AT)]):
        seconds += time_steps(steps, 1, step - last)[0]
        scores.append([step, seconds, run.accuracy()])
    print(json.dumps(scores))


if __name__ == "__main__":
    main()

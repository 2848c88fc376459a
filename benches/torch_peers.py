"""The PyTorch peers. Each prints, as JSON, the seconds that each of its steps took."""

import argparse
import copy
import gzip
import json
import lzma
import math
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from itertools import count
from pathlib import Path

import large_networks
import numpy as np
import torch
from networks import NETWORKS, Transformer, mlp
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.functional import cross_entropy, gelu, linear, scaled_dot_product_attention
from torch.utils.flop_counter import FlopCounterMode

Batch = tuple[Tensor, Tensor]
# The weights after each step.
Steps = Iterator[list[Tensor]]
BATCH_SIZES = {"tiny_gpt": 16} | dict.fromkeys(large_networks.TIMM_NAMES, large_networks.BATCH_SIZE)
CONTEXT = 128
GAMMA = 0.02
FIRST_STEP = 1e-3
# As a share of a scheduled run's steps.
WARM_UP = 0.05


def read_bytes(path: Path, header: int = 0) -> Tensor:
    data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    return torch.frombuffer(bytearray(data), dtype=torch.uint8)[header:]


def read_text(folder: Path) -> list[Tensor]:
    """The inputs and labels to train on, and those to test on."""
    text = lzma.decompress((folder / "paradise_lost.txt.xz").read_bytes())
    windows = torch.tensor(list(text)).unfold(0, CONTEXT + 1, CONTEXT)
    splits = windows.tensor_split([-round(len(windows) / 10)])
    return [part.contiguous() for split in splits for part in (split[:, :-1], split[:, 1:])]


def read_images(model: str, folder: Path) -> list[Tensor]:
    """As `read_text`."""

    def read(prefix: str) -> Batch:
        if model in large_networks.TIMM_NAMES:
            with np.load(folder / "images.npz") as arrays:
                images, labels = (torch.from_numpy(arrays[name]) for name in "xy")
        elif model == "mlp":
            images = read_bytes(next(folder.glob(f"{prefix}-images*")), 16).view(-1, 1, 28, 28)
            labels = read_bytes(next(folder.glob(f"{prefix}-labels*")), 8)
        else:
            files = sorted(folder.rglob(f"{prefix}_batch*.bin"))
            records = torch.cat([read_bytes(path) for path in files]).view(-1, 3073)
            images, labels = records[:, 1:].reshape(-1, 3, 32, 32), records[:, 0]
        return images.to(torch.get_default_dtype()), labels.long()

    train, test = map(read, ["train", "t10k"] if model == "mlp" else ["data", "test"])
    deviation, mean = torch.std_mean(train[0], (0, 2, 3), correction=0, keepdim=True)
    for images, _ in (train, test):
        images.sub_(mean).div_(deviation)
    return [*train, *test]


class Samples:
    """Standardised once and kept in memory, which is quicker than any DataLoader."""

    def __init__(self, model: str, folder: Path, device: str = "cpu") -> None:
        self.batch_size = BATCH_SIZES.get(model, 128)
        splits = read_text(folder) if model == "tiny_gpt" else read_images(model, folder)
        self.inputs, self.labels, *self.test = (tensor.to(device) for tensor in splits)
        self.shuffle()

    def shuffle(self) -> None:
        self.order = torch.randperm(len(self.labels), device=self.labels.device)

    def draw(self, size: int | None = None) -> Batch:
        size = size or self.batch_size
        if len(self.order) < size:
            self.shuffle()
        rows, self.order = self.order[:size], self.order[size:]
        return self.inputs[rows], self.labels[rows].flatten()


class DirectTransformer(Transformer):
    """The same function as nanoGPT writes it, without `nn.MultiheadAttention`'s copies."""

    def forward(self, x: Tensor) -> Tensor:
        x = self.embedding(x) + self.positions.weight
        for block in self.encoder.layers:
            attention = block.self_attn
            joined = linear(block.norm1(x), attention.in_proj_weight, attention.in_proj_bias)
            parts = joined.unflatten(-1, (3, attention.num_heads, -1)).unbind(2)
            query, key, value = (part.transpose(1, 2) for part in parts)
            mixed = scaled_dot_product_attention(query, key, value, is_causal=True)
            x = x + attention.out_proj(mixed.transpose(1, 2).flatten(2))
            x = x + block.linear2(gelu(block.linear1(block.norm2(x))))
        return self.head.forward(self.encoder.norm(x)).flatten(0, 1)


def next_step(step: float, ratio: float, moved: float, changed: float) -> tuple[float, float]:
    if changed == 0 or moved == 0:
        return step, ratio
    new = min(math.sqrt(1 + GAMMA * ratio) * step, moved / changed)
    return new, new / step


def as_the_authors(net: nn.Module, samples: Samples) -> Steps:
    """A second network, a norm and an `.item()` for each tensor, and a state-dict copy a step."""
    last = copy.deepcopy(net)
    step, ratio = FIRST_STEP, math.inf
    while True:
        images, labels = samples.draw()
        for each in (last, net):
            each.zero_grad()
            cross_entropy(each(images), labels).backward()
        moved = changed = 0.0
        with torch.no_grad():
            for now, before in zip(net.parameters(), last.parameters(), strict=True):
                moved += (now - before).norm().item() ** 2
                changed += (now.grad - before.grad).norm().item() ** 2
            last.load_state_dict(net.state_dict())
            step, ratio = next_step(step, ratio, math.sqrt(moved), math.sqrt(changed))
            for weight in net.parameters():
                weight.add_(weight.grad, alpha=-step)
        yield list(net.parameters())


def norm(tensors: list[Tensor]) -> float:
    return float(torch.stack(torch._foreach_norm(tensors)).norm())


def use_channels_last(net: nn.Module, samples: Samples) -> None:
    net.to(memory_format=torch.channels_last)
    if samples.inputs.dim() == 4:
        samples.inputs = samples.inputs.contiguous(memory_format=torch.channels_last)


def tuned(net: nn.Module, samples: Samples, is_compiled: bool = False) -> Steps:
    """foreach operations, channels-last, and the old weights kept instead of copied."""
    use_channels_last(net, samples)
    names, weights = map(list, zip(*net.named_parameters(), strict=True))

    def loss(at: list[Tensor], images: Tensor, labels: Tensor) -> Tensor:
        named = dict(zip(names, at, strict=True))
        return cross_entropy(functional_call(net, named, images), labels)

    evaluate = torch.compile(loss) if is_compiled else loss
    weights = last = [weight.detach().requires_grad_() for weight in weights]
    step, ratio, moved = FIRST_STEP, math.inf, 0.0
    while True:
        batch = samples.draw()
        now, before = (list(torch.autograd.grad(evaluate(x, *batch), x)) for x in (weights, last))
        with torch.no_grad():
            torch._foreach_sub_(before, now)
            step, ratio = next_step(step, ratio, moved, norm(before))
            moved = step * norm(now)
            last, weights = weights, list(torch._foreach_add(weights, now, alpha=-step))
        for weight in weights:
            weight.requires_grad_()
        yield weights


def adamw(
    net: nn.Module,
    samples: Samples,
    is_compiled: bool = False,
    is_bf16: bool = False,
    step_size: Callable[[int], float] = lambda _: 1e-3,
) -> Steps:
    """The usual loop, with the fused optimizer and channels-last, and perhaps under autocast."""
    use_channels_last(net, samples)
    device = samples.labels.device.type

    def loss(inputs: Tensor, labels: Tensor) -> Tensor:
        with torch.autocast(device, torch.bfloat16) if is_bf16 else nullcontext():
            return cross_entropy(net(inputs), labels)

    evaluate = torch.compile(loss) if is_compiled else loss
    weights = list(net.parameters())
    optimizer = torch.optim.AdamW(weights, fused=True)
    for step in count():
        optimizer.param_groups[0]["lr"] = step_size(step)
        optimizer.zero_grad()
        evaluate(*samples.draw()).backward()
        optimizer.step()
        yield weights


def predict(net: nn.Module, samples: Samples, is_compiled: bool = False) -> Steps:
    """Compiled, it may fold BatchNorm into the convolutions, and lay the weights out beforehand."""
    use_channels_last(net.eval(), samples)
    forward = torch.compile(net, options={"freezing": True}) if is_compiled else net
    while True:
        with torch.no_grad():
            logits = forward(samples.draw()[0])
        yield [logits]


def warm_cosine(peak: float, steps: int) -> Callable[[int], float]:
    ramp = round(WARM_UP * steps)

    def step_size(step: int) -> float:
        if step < ramp:
            return peak * (step + 1) / ramp
        return peak * (1 + math.cos(math.pi * (step - ramp) / (steps - ramp))) / 2

    return step_size


def armijo_epochs(net: nn.Module, samples: Samples) -> Steps:
    """`armijo_batch` at its defaults, with foreach operations. It yields once an epoch."""
    variance, epsilon, smoothness = 0.1, 0.002, 1.0
    weights = list(net.parameters())
    while True:
        drawn = 0
        while drawn < len(samples.labels):
            smoothness /= 2
            images, labels = samples.draw(math.ceil(variance / (smoothness * epsilon)))
            drawn += len(labels)
            loss = cross_entropy(net(images), labels)
            gradient = list(torch.autograd.grad(loss, weights))
            with torch.no_grad():
                value, slope = loss.item(), norm(gradient) ** 2
                start = [weight.data for weight in weights]
                while True:
                    trial = torch._foreach_add(start, gradient, alpha=-1 / (2 * smoothness))
                    for weight, tried in zip(weights, trial, strict=True):
                        weight.data = tried
                    bound = value - slope / (4 * smoothness) + epsilon / 2
                    if cross_entropy(net(images), labels).item() <= bound:
                        break
                    smoothness *= 2
        yield weights


def share_of_sgemm(net: nn.Module, samples: Samples) -> dict[str, float]:
    """The operations in a step's two gradients, and how many sgemm does a second."""
    images, labels = samples.draw()
    with FlopCounterMode(display=False) as counter:
        cross_entropy(net(images), labels).backward()
    matrix = torch.randn(2048, 2048)
    seconds = time_steps((matrix @ matrix for _ in range(10)), 10)
    return {"operations": 2 * counter.get_total_flops(), "rate": 2 * 2048**3 / min(seconds)}


def time_steps(steps: Iterator[object], timings: int, every: int = 1) -> list[float]:
    """The seconds that each group of `every` steps takes."""
    seconds = []
    for _ in range(timings):
        started = time.perf_counter()
        for _ in range(every):
            next(steps)
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        seconds.append(time.perf_counter() - started)
    return seconds


def test_accuracy(net: nn.Module, samples: Samples) -> float:
    inputs, labels = samples.test
    net.eval()
    with torch.no_grad():
        guesses = torch.cat([net(part).argmax(-1) for part in inputs.split(samples.batch_size)])
    net.train()
    return float((guesses == labels.flatten()).float().mean())


def scores(net: nn.Module, samples: Samples, steps: Steps, total: int, every: int) -> list[object]:
    """The step, the seconds of training and the test accuracy, after each `every` steps."""
    # The first step compiles and warms caches, and is the peer's for free.
    next(steps)
    found: list[object] = []
    seconds = 0.0
    for step in range(every, total + 1, every):
        seconds += time_steps(steps, 1, every - (step == every))[0]
        found.append([step, seconds, test_accuracy(net, samples)])
    return found


PEERS: dict[str, Callable[[nn.Module, Samples], Steps]] = {
    "authors": as_the_authors,
    "tuned": tuned,
    "compiled": lambda net, samples: tuned(net, samples, is_compiled=True),
    "armijo": armijo_epochs,
    "predict": predict,
    "predict, compiled": lambda net, samples: predict(net, samples, is_compiled=True),
}


def build(model: str) -> nn.Module:
    if model in large_networks.TIMM_NAMES:
        return large_networks.in_pytorch(model)
    if model == "tiny_gpt":
        return DirectTransformer(nn.Embedding(256, 128), CONTEXT, 256, (2, 128, 4))
    return mlp(nn.ReLU(), inputs=784) if model == "mlp" else NETWORKS[model]()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", choices=[*PEERS, "adamw", "adamw, compiled", "sgemm"])
    parser.add_argument("model", choices=[*NETWORKS, *large_networks.TIMM_NAMES])
    parser.add_argument("folder", type=Path, help="the data's")
    parser.add_argument("steps", type=int)
    parser.add_argument("--threads", type=int, required=True)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--every", type=int, default=1, help="the steps in one timing")
    parser.add_argument("--precision", choices=["f32", "bf16"], default="f32", help="AdamW's")
    parser.add_argument("--step-size", type=float, help="AdamW's peak, with warm-up and decay")
    parser.add_argument("--scores", type=int, help="print so many test scores, and not timings")
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    torch.set_num_threads(options.threads)
    torch.backends.cudnn.benchmark = True
    if options.device.startswith("cuda:"):
        torch.cuda.set_device(options.device)
    net = build(options.model).to(options.device)
    samples = Samples(options.model, options.folder, options.device)
    if options.peer == "sgemm":
        print(json.dumps(share_of_sgemm(net, samples)))
        return
    if options.peer in PEERS:
        steps = PEERS[options.peer](net, samples)
    else:
        schedule = [warm_cosine(options.step_size, options.steps)] if options.step_size else []
        is_compiled, is_bf16 = "compiled" in options.peer, options.precision == "bf16"
        steps = adamw(net, samples, is_compiled, is_bf16, *schedule)
    if options.scores:
        every = options.steps // options.scores
        print(json.dumps(scores(net, samples, steps, options.steps, every)))
    else:
        print(json.dumps(time_steps(steps, options.steps // options.every, options.every)))


if __name__ == "__main__":
    main()

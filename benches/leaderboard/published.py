"""The fine-tuning board's tasks: a published model, a loss, and a stream of batches."""

import csv
import gzip
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import peft
import timm
import torch
import transformers
from PIL import Image, ImageOps
from prepare import find
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

MINILM = "sentence-transformers/all-MiniLM-L6-v2"
E5 = "intfloat/e5-small-v2"
GPT = "distilbert/distilgpt2"
RESNET = "timm/resnet18.a1_in1k"
DINO = "facebook/dinov2-small"
ADVICE = "docs/benchmarks/leaderboard.md lists the files"
MOST_TOKENS = 32
MOST_TESTED = 1500

#: Inputs and targets.
Samples = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Task:
    model: Callable[[], nn.Module]
    #: The training and the test samples.
    data: Callable[[], list[Samples]]
    #: The logits, with the classes on the last axis.
    forward: Callable[[Any, Tensor], Tensor]
    steps: int
    batch_size: int
    #: Where the search for AdamW's step size starts.
    guess: float

    def batches(self, seed: int) -> Iterator[Samples]:
        inputs, targets = self.data()[0]
        generator = torch.Generator().manual_seed(seed)
        while True:
            order = torch.randperm(len(inputs), generator=generator)
            for rows in order[: len(order) - len(order) % self.batch_size].split(self.batch_size):
                yield inputs[rows], targets[rows]

    def loss(self, model: nn.Module, batch: Samples) -> Tensor:
        return cross_entropy(self.forward(model, batch[0]).flatten(0, -2), batch[1].flatten())

    def score(self, model: nn.Module) -> tuple[float, float]:
        """The test loss and accuracy."""
        inputs, targets = self.data()[1]
        size, loss, right = 4 * self.batch_size, 0.0, 0
        for batch, wanted in zip(inputs.split(size), targets.split(size), strict=True):
            with torch.no_grad():
                logits, wanted = self.forward(model, batch).flatten(0, -2), wanted.flatten()
            loss += float(cross_entropy(logits, wanted, reduction="sum"))
            right += int((logits.argmax(1) == wanted).sum())
        return loss / targets.numel(), right / targets.numel()


def at_most(count: int, samples: Samples) -> Samples:
    rows = torch.randperm(len(samples[0]), generator=torch.Generator().manual_seed(0))[:count]
    return samples[0][rows], samples[1][rows]


@cache
def sentences(name: str, model: str, count: int = 10**6) -> list[Samples]:
    tokenizer = transformers.AutoTokenizer.from_pretrained(model)
    files = [find(f"{name}_{split}.csv", ADVICE) for split in ("train", "test")]
    tables = [list(csv.DictReader(file.open(newline=""))) for file in files]
    classes = sorted({row["label"] for row in tables[0]})

    def encoded(rows: list[dict[str, str]]) -> Samples:
        texts = [row["text"] for row in rows]
        tokens = tokenizer(texts, padding=True, truncation=True, max_length=MOST_TOKENS)
        labels = [classes.index(row["label"]) for row in rows]
        return torch.tensor(tokens["input_ids"]), torch.tensor(labels)

    inputs, targets = at_most(MOST_TESTED, encoded(tables[1]))
    # Sorted, the test batches have little padding.
    order = inputs.count_nonzero(1).argsort(stable=True)
    return [at_most(count, encoded(tables[0])), (inputs[order], targets[order])]


@cache
def treebank() -> list[Samples]:
    text = find("ptb_valid.txt", ADVICE).read_text()
    tokens = torch.tensor(transformers.AutoTokenizer.from_pretrained(GPT)(text)["input_ids"])
    rows = tokens.unfold(0, MOST_TOKENS + 1, MOST_TOKENS)
    return [(part[:, :-1], part[:, 1:]) for part in (rows[:-300], rows[-300::3])]


def normalised(pixels: Tensor) -> Tensor:
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    return (pixels / 255 - mean) / deviation


@cache
def flowers(side: int) -> list[Samples]:
    def read(split: str) -> Samples:
        folders = sorted(find("flowers", ADVICE).joinpath(split).iterdir())
        files = [(file, k) for k, folder in enumerate(folders) for file in sorted(folder.iterdir())]
        photos = [ImageOps.fit(Image.open(file).convert("RGB"), (side, side)) for file, _ in files]
        pixels = torch.from_numpy(np.stack(photos)).permute(0, 3, 1, 2)
        return normalised(pixels), torch.tensor([label for _, label in files])

    return [read("train"), read("test")]


@cache
def clothes() -> list[Samples]:
    def read(name: str, header: int) -> Tensor:
        content = gzip.decompress(find(f"{name}-ubyte.gz", ADVICE).read_bytes())
        return torch.frombuffer(bytearray(content[header:]), dtype=torch.uint8)

    def part(split: str, count: int) -> Samples:
        images = read(f"{split}-images-idx3", 16).view(-1, 1, 28, 28)
        pixels, labels = at_most(count, (images, read(f"{split}-labels-idx1", 8).long()))
        return normalised(pixels), labels

    return [part("train", 20_000), part("t10k", 2000)]


def encoder(name: str, classes: int) -> nn.Module:
    kind = transformers.AutoModelForSequenceClassification
    return kind.from_pretrained(name, num_labels=classes)


def language_model() -> nn.Module:
    return transformers.AutoModelForCausalLM.from_pretrained(GPT)


def with_lora() -> nn.Module:
    adapters = peft.LoraConfig(r=8, target_modules=["c_attn"], fan_in_fan_out=True)
    return peft.get_peft_model(language_model(), adapters)


def resnet() -> nn.Module:
    return timm.create_model(f"hf_hub:{RESNET}", pretrained=True, num_classes=5)


def vision_transformer(classes: int) -> nn.Module:
    return transformers.AutoModelForImageClassification.from_pretrained(DINO, num_labels=classes)


def on_padded(model: Any, tokens: Tensor) -> Tensor:
    tokens = tokens[:, : int(tokens.count_nonzero(1).max())]
    return model(tokens, attention_mask=tokens != 0).logits


def logits_of(model: Any, inputs: Tensor) -> Tensor:
    outputs = model(inputs)
    return getattr(outputs, "logits", outputs)


def on_sentences(data: str, model: str, classes: int, *limit: int) -> partial[Task]:
    return partial(
        Task, partial(encoder, model, classes), partial(sentences, data, model, *limit), on_padded
    )


TASKS = {
    "sst2": on_sentences("sst2", MINILM, 2)(160, 16, 2e-4),
    "banking77": on_sentences("banking77", MINILM, 77)(240, 16, 1e-3),
    "gpt": Task(language_model, treebank, logits_of, 60, 4, 2e-4),
    "lora": Task(with_lora, treebank, logits_of, 80, 4, 1e-2),
    "resnet": Task(resnet, partial(flowers, 80), logits_of, 160, 16, 2e-3),
    "vit": Task(partial(vision_transformer, 5), partial(flowers, 70), logits_of, 100, 16, 2e-5),
    "few": on_sentences("sst2", E5, 2, 256)(64, 16, 5e-5),
    "long": Task(partial(vision_transformer, 10), clothes, logits_of, 600, 16, 2e-5),
}

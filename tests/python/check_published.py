"""Holds `train` on published models to timm and transformers, and prints the differences as JSON.

Usage: check_published.py TRAIN MODEL..., with each model's name on the hub, or its folder. It writes to
the working directory.
"""

import csv
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from safetensors.torch import load_file
from torch import Tensor, nn

TRAIN, CLASSES, STEP = sys.argv[1], 3, 0.01
SIDES = [(300, 400), (451, 280), (256, 256), (90, 120), (333, 500), (640, 481)]
random = np.random.default_rng(0)


def photo(height: int, width: int) -> Image.Image:
    coarse = Image.fromarray(random.integers(0, 256, (6, 7, 3), dtype=np.uint8))
    return coarse.resize((width, height), Image.Resampling.BICUBIC)


def theirs(name: str) -> tuple[nn.Module, Any, str]:
    """The publisher's network with a new head, what prepares an image for it, and the head's name."""
    if name.startswith("timm/"):
        import timm

        net = timm.create_model(f"hf-hub:{name}", pretrained=True, num_classes=CLASSES)
        config = timm.data.resolve_model_data_config(net)
        return net, timm.data.create_transform(**config), "fc"
    from transformers import AutoImageProcessor, AutoModelForImageClassification

    net = AutoModelForImageClassification.from_pretrained(
        name, num_labels=CLASSES, ignore_mismatched_sizes=True
    )
    processor = AutoImageProcessor.from_pretrained(name)
    return net, lambda image: processor(image, return_tensors="pt").pixel_values[0], "classifier"


def logits(net: nn.Module, inputs: Tensor) -> Tensor:
    is_vit = type(net).__name__.startswith("ViT")
    outputs = net(inputs, **({"interpolate_pos_encoding": True} if is_vit else {}))
    return outputs if isinstance(outputs, Tensor) else outputs.logits


def train(out: str, **spec: Any) -> dict[str, Tensor]:
    Path("spec.yaml").write_text(json.dumps({"stop": {"steps": 0}} | spec))
    subprocess.run(
        [TRAIN, "-q", "--config", "spec.yaml", "--out", out], check=True, stdout=subprocess.DEVNULL
    )
    return dict(load_file(f"{out}/model.safetensors"))


def gap(run: str, source: str, wanted: Tensor) -> float:
    """The largest difference in the logarithm of a probability."""
    text = subprocess.check_output([TRAIN, "predict", run, "--input", source], text=True)
    rows = list(csv.reader(text.splitlines()))[1:]
    found = torch.tensor([[float(cell) for cell in row[2:]] for row in rows])
    return float((found.log() - wanted.detach().log_softmax(1)).abs().max())


def compare(name: str, out: str) -> dict[str, float]:
    net, prepare, head = theirs(name)
    folder = {"name": "image_folder", "path": "photos", "test": 0}
    start = train(f"{out}/photos", data=folder, model={"pretrained": name})
    new = {key: value for key, value in start.items() if key.startswith(head)}
    assert len(new) == 2 and not net.load_state_dict(new, strict=False).unexpected_keys
    prepared = torch.stack([prepare(Image.open(file)) for file in files])
    gaps = {"photos": gap(f"{out}/photos", "photos", logits(net.eval(), prepared))}

    # Arrays reach the network as they are, also at a size that it was not trained on.
    scaling = json.loads(Path(out, "photos/preprocessing.json").read_text())["input"]
    mean, factor = (torch.tensor(np.array(scaling[key])) for key in ("mean", "factor"))
    side, labels = prepared.shape[-1], torch.arange(len(files)) % CLASSES
    for key, size in [("other_size", [side // 2, side * 3 // 2]), ("outputs", [side, side])]:
        pixels = np.stack([np.asarray(photo(*size)) for _ in files])
        np.savez("arrays.npz", x=pixels, y=labels.numpy())
        inputs = ((torch.from_numpy(pixels) - mean) * factor).permute(0, 3, 1, 2)
        data = {"name": "npz", "path": "arrays.npz", "test": 0, "task": "classification"}
        spec = {"data": data, "model": {"pretrained": name, "size": size}}
        train(f"{out}/{key}", **spec)
        gaps[key] = gap(f"{out}/{key}", "arrays.npz", logits(net, inputs.float()))

    # In a real network, float32's rounding flips some ReLUs, and their gradients with them.
    dtype = "float32" if Path(name).is_dir() else "float64"
    net, inputs = net.to(getattr(torch, dtype)), inputs.to(getattr(torch, dtype))
    before = logits(net, inputs).detach()
    nn.functional.cross_entropy(logits(net.train(), inputs), labels).backward()
    torch.optim.SGD(net.parameters(), STEP).step()
    rule = {"name": "sgd", "lr": STEP}
    train(f"{out}/stepped", **spec, rule=rule, dtype=dtype, batch_size="full", stop={"steps": 1})
    after = logits(net.eval(), inputs).detach()
    gaps["stepped"] = gap(f"{out}/stepped", "arrays.npz", after)
    gaps["step_moved"] = float((after - before).abs().max())
    return gaps


files = [Path(f"photos/{at // 2}/{at}.png") for at in range(len(SIDES))]
for file, sides in zip(files, SIDES, strict=True):
    file.parent.mkdir(parents=True, exist_ok=True)
    photo(*sides).save(file)
print(json.dumps({name: compare(name, str(at)) for at, name in enumerate(sys.argv[2:])}))

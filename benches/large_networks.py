"""ResNet-50 and a small vision transformer at 224 pixels, with random weights and images.

Usage: large_networks.py MODEL FOLDER. It writes the model as it would be published, and the images.
"""

import json
import sys
from pathlib import Path

import numpy as np
from safetensors.torch import save_file
from torch import nn

# The peers' models.
TIMM_NAMES = {"resnet50": "resnet50", "vit_small": "vit_small_patch16_224"}
BATCH_SIZE, CLASSES = 32, 10


def in_pytorch(model: str) -> nn.Module:
    import timm

    return timm.create_model(TIMM_NAMES[model], num_classes=CLASSES)


def write(model: str, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    if model == "resnet50":
        save_file(in_pytorch(model).state_dict(), folder / "model.safetensors")
        config = {"architecture": model, "num_classes": CLASSES, "pretrained_cfg": {}}
        (folder / "config.json").write_text(json.dumps(config))
    else:
        import transformers

        sizes = {"hidden_size": 384, "num_attention_heads": 6, "intermediate_size": 1536}
        settings = transformers.ViTConfig.from_dict(sizes | {"num_labels": CLASSES})
        transformers.ViTForImageClassification(settings).save_pretrained(folder)
    images = np.random.default_rng(0).integers(0, 256, (5 * BATCH_SIZE, 3, 224, 224), np.uint8)
    np.savez(folder / "images.npz", x=images, y=np.arange(len(images)) % CLASSES)
    np.savez(folder / "batch.npz", x=images[:BATCH_SIZE])


if __name__ == "__main__":
    write(sys.argv[1], Path(sys.argv[2]))

"""Runs the Python of docs/auto-model.md on the folder `run`, and prints its answers as JSON.

Usage: follow_docs.py PAGE TABLE_CSV, or follow_docs.py PAGE IMAGES_NPZ STEM STAGES
"""

import csv
import json
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.torch import load_file

for_tables, for_images = re.findall(
    r"```python\n(.*?)```", Path(sys.argv[1]).read_text(), re.DOTALL
)
names: dict[str, Any] = {"nn": torch.nn}
if len(sys.argv) == 3:
    names["rows"] = list(csv.DictReader(Path(sys.argv[2]).read_text().splitlines()))
    exec(for_tables, names)  # noqa: S102
    print(json.dumps(names["answers"]))
else:
    exec(for_images, names)  # noqa: S102
    given = json.loads(Path("run/preprocessing.json").read_text())["input"]
    net = names["resnet"](1, 2, sys.argv[3], int(sys.argv[4])).eval()
    net.load_state_dict(load_file("run/model.safetensors"), strict=True)
    x = torch.tensor((np.load(sys.argv[2])["x"] - np.array(given["mean"])) * given["factor"])
    print(json.dumps(net(x.float().unsqueeze(1)).softmax(1)[:, 1].tolist()))

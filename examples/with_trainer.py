"""Fine-tunes distilgpt2 with Hugging Face's Trainer, switched to autostep by the marked line.

    pip install transformers accelerate
    python examples/with_trainer.py [TEXT_FILE]

With no file, it learns Python's own help topics.
"""

import sys
from pathlib import Path
from pydoc_data.topics import topics

import autostep
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments

MODEL, LENGTH = "distilbert/distilgpt2", 64

text = Path(sys.argv[1]).read_text() if len(sys.argv) > 1 else "\n".join(topics.values())
tokens = torch.tensor(AutoTokenizer.from_pretrained(MODEL)(text, verbose=False).input_ids)
samples = [{"input_ids": row, "labels": row} for row in tokens.unfold(0, LENGTH, LENGTH)]
held_out = min(64, len(samples) // 10)

trainer = Trainer(
    AutoModelForCausalLM.from_pretrained(MODEL),
    TrainingArguments("runs/fine_tune", max_steps=60, logging_steps=10, save_strategy="no"),
    train_dataset=samples[:-held_out],
    eval_dataset=samples[-held_out:],
    # Was: learning_rate=5e-5, in the arguments.
    optimizer_cls_and_kwargs=(autostep.Optimizer, {}),
)
before = trainer.evaluate()["eval_loss"]
trainer.train()
print(f"held-out loss: {before:.3f} before, {trainer.evaluate()['eval_loss']:.3f} after")
trainer.save_model()

"""The callback that Lightning adds to each Trainer, through this package's entry points.

It is a package of its own and imports nothing of autostep's, so that an autostep which refuses the
installed torch can't stop a Trainer that doesn't use it.
"""

import importlib
import sys
from typing import Any


class _Hooks:
    def on_fit_start(self, trainer: Any, module: Any) -> None:
        # For an optimizer that was given a list of parameters.
        for optimizer in _ours(trainer):
            optimizer._set_model(module)

    def on_train_batch_start(self, trainer: Any, *_: Any) -> None:
        # After validation, Lightning resets each module's mode without calling train().
        for optimizer in _ours(trainer):
            optimizer._follow_mode(is_training=True)

    def on_train_end(self, trainer: Any, *_: Any) -> None:
        for optimizer in _ours(trainer):
            optimizer._follow_mode(is_training=False)


def _ours(trainer: Any) -> list[Any]:
    ours = getattr(sys.modules.get("autostep"), "Optimizer", ())
    return [optimizer for optimizer in trainer.optimizers if isinstance(optimizer, ours)]


def _callback(package: str) -> Any:
    # A Trainer is pickled for ddp_spawn, and pickle can't find this class by name.
    members = {"__reduce__": lambda _: (_callback, (package,))}
    return type("Autostep", (_Hooks, importlib.import_module(package).Callback), members)()


def for_lightning() -> Any:
    return _callback("lightning.pytorch")


def for_pytorch_lightning() -> Any:
    return _callback("pytorch_lightning")

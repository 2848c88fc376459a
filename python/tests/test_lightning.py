"""Under Lightning, with nothing in the module but `configure_optimizers`."""

import pickle

import autostep
import lightning
import pytest
import pytorch_lightning
import torch
from helpers import as_list, batch, flat, loss_of, network, output_of, train
from lightning.pytorch.callbacks import LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch.testing import assert_close
from torch.utils.data import DataLoader

pytestmark = pytest.mark.filterwarnings("ignore:::.*lightning", "ignore:.*many workers")


class Module(lightning.LightningModule):
    def __init__(self, rule, given=lambda module: module):
        super().__init__()
        self.net, self.rule, self.given = network(dropout=0.0), rule, given
        self.scored = []

    def training_step(self, step):
        return loss_of(self.net, step.item())

    def validation_step(self, _):
        self.scored.append(flat(self.net))
        self.net(batch(0)[0])

    def configure_optimizers(self):
        return autostep.Optimizer(self.given(self), self.rule)


def fit(module, folder, epochs, resume=None, **options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "log_every_n_steps": 1}
    options = {
        "logger": False,
        "default_root_dir": folder,
        "accelerator": "cpu",
        **quiet,
        **options,
    }
    trainer = lightning.Trainer(max_epochs=epochs, **options)
    trainer.fit(module, DataLoader(range(4)), DataLoader(range(1)), ckpt_path=resume)
    return trainer


@pytest.mark.parametrize("given", [lambda module: module, as_list])
@pytest.mark.parametrize("rule", ["auto", "adgd"])
def test_it_trains_scores_saves_and_resumes_as_a_plain_loop(rule, given, tmp_path):
    plain = network(dropout=0.0)
    optimizer, outputs = autostep.Optimizer(plain, rule), []
    for _ in range(3):
        train(plain, optimizer, 4)
        outputs.append(output_of(plain, optimizer))

    module, saver = Module(rule, given), ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    logger = CSVLogger(tmp_path)
    fit(module, tmp_path, 3, callbacks=[saver, LearningRateMonitor("step")], logger=logger)
    assert flat(module.scored[1:]).equal(flat(outputs)) and flat(module).equal(outputs[-1])
    assert flat(module.buffers()).equal(flat(plain.buffers()))
    assert "lr-Optimizer" in (tmp_path / "lightning_logs/version_0/metrics.csv").read_text()

    file = tmp_path / "epoch=0.ckpt"
    assert flat(Module.load_from_checkpoint(file, rule=rule)).equal(outputs[0])
    resumed = Module(rule, given)
    fit(resumed, tmp_path, 3, file, enable_checkpointing=False)
    assert flat(resumed).equal(outputs[-1])


def test_accumulation_clipping_and_mixed_precision_are_as_in_a_plain_loop(tmp_path):
    plain = network(dropout=0.0)
    optimizer = autostep.Optimizer(plain)
    for step in range(8):
        with torch.autocast("cpu"):
            loss = loss_of(plain, step % 4) / 2
        loss.backward()
        if step % 2:
            torch.nn.utils.clip_grad_norm_(plain.parameters(), 0.1)
            optimizer.step()
            optimizer.zero_grad()
    module = Module("auto")
    options = {"accumulate_grad_batches": 2, "gradient_clip_val": 0.1, "precision": "bf16-mixed"}
    fit(module, tmp_path, 2, **options)
    assert_close(flat(module), flat(plain.eval()), rtol=0, atol=0)
    with pytest.raises(RuntimeError, match="accumulated outside the closure"):
        fit(Module("adgd"), tmp_path, 1, accumulate_grad_batches=2)


@pytest.mark.parametrize("package", [lightning, pytorch_lightning])
def test_both_packages_get_the_callback_and_can_send_it_to_another_process(package):
    (callback,) = (one for one in package.Trainer().callbacks if type(one).__name__ == "Autostep")
    assert isinstance(pickle.loads(pickle.dumps(callback)), package.Callback)

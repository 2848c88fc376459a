"""Under Trainer, accelerate and PEFT, on a small GPT-2 that needs no download."""

import accelerate
import autostep
import peft
import pytest
import torch
import transformers
from helpers import flat, loss_of, network, train
from torch.testing import assert_close

TOKENS = (torch.arange(12) * torch.arange(1, 65)[:, None]) % 31
SAMPLES = [{"input_ids": row, "labels": row} for row in TOKENS]


def gpt2():
    torch.manual_seed(0)
    config = transformers.GPT2Config(
        vocab_size=31,
        n_positions=12,
        n_embd=32,
        n_layer=2,
        n_head=2,
        bos_token_id=0,
        eos_token_id=0,
    )
    return transformers.GPT2LMHeadModel(config)


def with_lora(**options):
    config = peft.LoraConfig(r=4, target_modules=["c_attn"], fan_in_fan_out=True, **options)
    return peft.get_peft_model(gpt2(), config)


def by_class(_model):
    return {"optimizer_cls_and_kwargs": (autostep.Optimizer, {})}


def by_model(model):
    return {"optimizers": (autostep.Optimizer(model), None)}


def by_groups(model):
    matrices = [one for one in model.parameters() if one.dim() > 1]
    vectors = [one for one in model.parameters() if one.dim() < 2]
    groups = [{"params": matrices, "weight_decay": 0.01}, {"params": vectors, "weight_decay": 0.0}]
    return {"optimizers": (autostep.Optimizer(groups), None)}


def trainer_of(model, given, folder, samples=SAMPLES, **options):
    quiet = {"report_to": [], "disable_tqdm": True, "use_cpu": True, "logging_steps": 1}
    options = {"max_steps": 20, "weight_decay": 0.01, "save_strategy": "no", **quiet, **options}
    arguments = transformers.TrainingArguments(folder, **options)
    return transformers.Trainer(
        model, arguments, train_dataset=samples, eval_dataset=SAMPLES, **given(model)
    )


def logged(trainer, key):
    return [row[key] for row in trainer.state.log_history if key in row]


@torch.no_grad()
def logits(model):
    return model.eval()(TOKENS).logits


@pytest.mark.parametrize("given", [by_class, by_model, by_groups])
def test_trainer_saves_what_it_scored_and_resumes_exactly(given, tmp_path):
    every = {"eval_strategy": "steps", "eval_steps": 10, "save_strategy": "steps", "save_steps": 5}
    options = {"lr_scheduler_type": "constant", **every}
    trainer = trainer_of(model := gpt2(), given, tmp_path, **options)
    trainer.train()
    trainer.save_model(tmp_path / "last")
    first, last = logged(trainer, "eval_loss")
    assert last < first < logged(trainer, "loss")[0]
    for folder, scored in ("checkpoint-10", first), ("last", last):
        saved = transformers.GPT2LMHeadModel.from_pretrained(tmp_path / folder)
        assert trainer_of(saved, by_class, tmp_path).evaluate()["eval_loss"] == scored
    # One was saved in training mode, and the other after scoring.
    for step in (5, 10):
        resumed = trainer_of(again := gpt2(), given, tmp_path / "again", **options)
        resumed.train(str(tmp_path / f"checkpoint-{step}"))
        assert logits(again).equal(logits(model))


@pytest.mark.parametrize(("name", "power"), [("linear", 1), ("polynomial", 2)])
def test_trainers_scheduler_is_the_rules_schedule_and_is_logged(name, power, tmp_path):
    options = {"lr_scheduler_kwargs": {"power": power}} if name == "polynomial" else {}
    trainer = trainer_of(gpt2(), by_class, tmp_path, lr_scheduler_type=name, **options)
    trainer.train()
    factors = [(1 - step / 20) ** power for step in range(20)]
    assert logged(trainer, "learning_rate") == pytest.approx(factors, abs=1e-6)
    # So the run ends with its result in the weights.
    assert_close(flat(trainer.model.train()), flat(trainer.model.eval()))


def test_trainers_groups_are_judged_as_the_model_is(tmp_path):
    results = []
    for given in by_class, by_model:
        trainer_of(model := with_lora(), given, tmp_path, weight_decay=0.0).train()
        results.append(flat(model.eval()))
    assert results[0].equal(results[1])


@pytest.mark.filterwarnings("ignore:autostep. a gradient is not finite")
def test_a_batch_that_is_all_masked_does_not_end_the_run(tmp_path):
    masked = [{"input_ids": row, "labels": torch.full_like(row, -100)} for row in TOKENS[:8]]
    options = {"per_device_train_batch_size": 1, "max_steps": 24}
    trainer = trainer_of(model := gpt2(), by_class, tmp_path, SAMPLES[:4] + masked, **options)
    trainer.train()
    before, after = (it.eval()(TOKENS[:4], labels=TOKENS[:4]).loss for it in (gpt2(), model))
    assert trainer.state.global_step == 24 and after < before


def test_trainer_ends_with_its_best_checkpoint_in_16_bits(tmp_path):
    every = {"eval_strategy": "steps", "eval_steps": 5, "save_strategy": "steps", "save_steps": 5}
    # The worst counts as the best, so that an earlier one is loaded.
    best = {"load_best_model_at_end": True, "greater_is_better": True}
    model = gpt2().bfloat16()
    trainer = trainer_of(model, by_class, tmp_path, max_steps=10, **every, **best)
    trainer.train()
    trainer.evaluate()
    saved = transformers.GPT2LMHeadModel.from_pretrained(tmp_path / "checkpoint-5")
    assert flat(model).equal(flat(saved))


@pytest.mark.parametrize("options", [{}, {"modules_to_save": ["ln_f"]}])
def test_adapters_are_saved_and_merged_at_the_output_point(options, tmp_path):
    def trained():
        optimizer = autostep.Optimizer(model := with_lora(**options).train())
        for _ in range(15):
            optimizer.zero_grad()
            model(TOKENS, labels=TOKENS).loss.backward()
            optimizer.step()
        return model, optimizer

    model, _optimizer = trained()
    model.save_pretrained(tmp_path)
    expected = logits(peft.PeftModel.from_pretrained(gpt2(), tmp_path))
    assert logits(model).equal(expected)
    model.train().merge_adapter()
    model(TOKENS)
    model.unmerge_adapter()
    assert_close(logits(model), expected, rtol=1e-4, atol=1e-5)
    model, _optimizer = trained()
    assert_close(logits(model.merge_and_unload()), expected, rtol=1e-4, atol=1e-5)


def test_accelerate_trains_and_resumes_as_a_plain_loop(tmp_path):
    def prepared(seed):
        accelerator, model = accelerate.Accelerator(cpu=True), network(seed, dropout=0.0)
        optimizer = autostep.Optimizer(list(model.parameters()))
        return accelerator, *accelerator.prepare(model, optimizer)

    def fit(accelerator, model, optimizer, steps):
        for step in steps:
            accelerator.backward(loss_of(model, step))
            optimizer.step()
            optimizer.zero_grad()

    fit(*(first := prepared(0)), range(5))
    first[0].save_state(tmp_path)
    (second := prepared(1))[0].load_state(tmp_path)
    fit(*second, range(5, 10))
    train(plain := network(dropout=0.0), _optimizer := autostep.Optimizer(plain), 10)
    assert flat(second[1].eval()).equal(flat(plain.eval()))

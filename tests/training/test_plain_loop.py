import json
import runpy

import pytest
import torch
from transformers import GenerationMixin

from rredcot import Method
from tests import tiny
from tests.cli.commands import ROOT
from tests.training.rigs import END, TOKENIZER, assert_same, encode, flat_gradient, trained

GROUP = [
    ("Add 2 and 3.\nThat gives 5.\n\\boxed{5}" + END, 1.0),
    ("Add 2 and 4.\nThat gives 6.\nSo.\n\\boxed{6}" + END, 0.0),
    ("x = 7\nx = 8\n\\boxed{8}" + END, 0.0),
    ("1 + 4\nis 5\n\\boxed{5}" + END, 1.0),
]


def run_example(folder, monkeypatch):
    rows, texts = folder.with_name("rows.jsonl"), iter(GROUP)
    rows.write_text(json.dumps({"problem": "2+3?", "answer": "5", "solution": "It is 5."}))

    def replay(model, prompt, **sampling):
        return torch.cat([prompt, torch.tensor([encode(next(texts)[0])])], dim=1)

    monkeypatch.setattr(GenerationMixin, "generate", replay)
    monkeypatch.setattr("sys.argv", ["plain_loop.py", str(folder), str(rows)])
    return runpy.run_path(str(ROOT / "experiments" / "plain_loop.py"))


@pytest.mark.parametrize("is_baseline", [True, False])
def test_the_example_gives_the_trainers_gradient(tmp_path, monkeypatch, is_baseline):
    method = Method.recommended(baseline_in_training=is_baseline)
    monkeypatch.setattr(Method, "recommended", lambda: method)
    example = run_example(tiny.save(tmp_path / "model"), monkeypatch)
    rollouts = {TOKENIZER.decode(example["prompt"]): GROUP}
    args = {"loss_type": "dr_grpo", "max_completion_length": 64}
    trainer = trained(tmp_path, rollouts=rollouts, method=method, args=args)
    assert (example["found"].statistics["credit/nonuniformity"] > 0.05) != is_baseline
    assert example["state"].is_empty != is_baseline
    assert_same(flat_gradient(example["model"]), trainer.gradients[0])


def test_a_step_moves_the_weights_of_a_bfloat16_checkpoint(tmp_path, monkeypatch):
    folder, before = tiny.save(tmp_path / "model"), tiny.model().bfloat16()
    before.save_pretrained(folder)
    after = run_example(folder, monkeypatch)["model"]
    pairs = zip(after.parameters(), before.parameters(), strict=True)
    assert torch.cat([(new != old).flatten() for new, old in pairs]).float().mean() > 0.7

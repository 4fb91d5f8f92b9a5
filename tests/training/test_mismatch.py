"""vLLM's importance correction, with log-probabilities given as a sampler's."""

from types import SimpleNamespace

import pytest
import torch
from trl import GRPOTrainer

from rredcot import Method
from rredcot.credit.sigma import Centered
from tests import oracles, tiny
from tests.training.rigs import assert_same, build, encode, flat_gradient


def loss_inputs(trainer, tokens, noise):
    torch.manual_seed(0)
    ids = torch.randint(5, 300, (4, tokens + 1))
    with torch.no_grad():
        logps = trainer._get_per_token_logps_and_entropies(trainer.model, ids, ids > 0, tokens)[0]
    return {
        "prompt_ids": ids[:, :1],
        "prompt_mask": torch.ones(4, 1, dtype=torch.long),
        "completion_ids": ids[:, 1:],
        "completion_mask": torch.ones(4, tokens, dtype=torch.long),
        "advantages": torch.tensor([1.0, -1.0, 0.5, -0.5]),
        # A sampler rates its own tokens a little higher, on average.
        "sampling_per_token_logps": logps + noise * torch.randn_like(logps) + noise**2 / 2,
    }


def gradient(trainer, inputs):
    trainer.use_vllm, trainer.current_gradient_accumulation_steps = True, 1
    trainer.model.train()
    trainer.compute_loss(trainer.model, inputs).backward()
    return flat_gradient(trainer.model)


@pytest.mark.parametrize("mode", ["sequence_mask", "token_truncate"])
def test_masking_of_long_rollouts_is_logged_and_warned_of(tmp_path, mode, caplog):
    def slightly_high(prompt, text):
        return (oracles.token_logps(model, encode(prompt), encode(text)) + 0.05).tolist()

    model, rollouts = tiny.model(), {"2+3?": [("1 2 " * 60, float(i)) for i in range(4)]}
    args = {"vllm_importance_sampling_mode": mode}
    trainer = build(tmp_path, rollouts=rollouts, logprobs=slightly_high, args=args)
    trainer.use_vllm, trainer._last_loaded_step = True, 0  # Given rollouts need no engine.
    trainer.vllm_generation = SimpleNamespace()
    trainer.train()
    assert trainer.state.log_history[0]["sampling/masked_share"] == (mode == "sequence_mask")
    assert ("token_truncate" in caplog.text) == (mode == "sequence_mask")


def test_the_correction_is_unchanged_by_the_token_form_of_the_sequence_ratio(tmp_path):
    args = {
        "importance_sampling_level": "sequence",
        "vllm_importance_sampling_mode": "sequence_truncate",
    }
    stock = build(tmp_path, GRPOTrainer, args=args)
    ours = build(tmp_path, method=Method(sigma=Centered(strength=0)), args=args)
    inputs = loss_inputs(stock, tokens=20, noise=0.3)
    inputs["old_per_token_logps"] = inputs["sampling_per_token_logps"] + 0.3 * torch.randn(4, 20)
    per_token = inputs | {"advantages": inputs["advantages"][:, None].expand(4, 20)}
    assert_same(gradient(ours, per_token), gradient(stock, inputs))

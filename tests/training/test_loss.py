"""Every option of the packed loss gives stock TRL's gradient, loss and metrics."""

from dataclasses import fields, replace
from types import SimpleNamespace

import numpy as np
import pytest
from transformers import AutoModelForCausalLM, TrainingArguments
from trl import GRPOConfig, GRPOTrainer

from rredcot import Method, RREDCoTTrainer
from rredcot.credit.estimators.none import NoEstimator
from tests import oracles, tiny
from tests.training.rigs import ROLLOUTS, SUBGOALS, assert_same, build, encode
from tests.training.test_gradient import REUSED

UNTIED = dict(list(ROLLOUTS.items())[:2])
BOUNDS = {"vllm_importance_sampling_clip_min": 0.8, "vllm_importance_sampling_clip_max": 1.3}
SAMPLER = tiny.model()
CASES = [
    {"loss_type": "grpo", "delta": 1.04, "epsilon_high": 0.02},
    {"loss_type": "grpo", "importance_sampling_level": "sequence", "beta": 0.5},
    {"loss_type": "bnpo", "beta": 0.5, "use_bias_correction_kl": False, "entropy_coef": 0.2},
    {"loss_type": "dr_grpo", "off_policy_mask_threshold": 0.05},
    {"loss_type": "dapo", "entropy_coef": 0.2},
    {"loss_type": "cispo", "epsilon_high": 1.02},
    {"loss_type": "sapo", "sapo_temperature_pos": 2.0, "sapo_temperature_neg": 4.0},
    {"loss_type": "luspo", "importance_sampling_level": "sequence"},
    {"loss_type": "vespo", "vespo_k_pos": 1.0, "vespo_k_neg": 1.5},
    {"loss_type": "vespo", "vespo_lambda_pos": 0.5, "vespo_lambda_neg": 0.1},
    {"loss_type": "vespo", "vllm_importance_sampling_mode": "token_mask"} | BOUNDS,
    {"loss_type": "dapo", "vllm_importance_sampling_mode": "token_truncate"} | BOUNDS,
    {"loss_type": "grpo", "vllm_importance_sampling_mode": "sequence_truncate"} | BOUNDS,
    {"vllm_importance_sampling_mode": "sequence_mask", "off_policy_mask_threshold": 0.05},
    {"vllm_importance_sampling_correction": False, "off_policy_mask_threshold": 0.05},
]


def as_vllm_would(prompt, text):
    """Log-probabilities that are a little off, and one that is missing."""
    logps = oracles.token_logps(SAMPLER, encode(prompt), encode(text))
    noisy = (logps + np.random.default_rng(len(text)).normal(0, 0.25, len(logps))).tolist()
    return [*noisy[:3], None, *noisy[4:]] if len(noisy) > 4 else noisy


def second_step(folder, cls, options, **kwargs):
    """Train twice on one batch with an environment's tokens, in two micro-batches."""
    sizes = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 2}
    trainer = build(
        folder,
        cls,
        UNTIED,
        AutoModelForCausalLM.from_pretrained(tiny.save(folder / "model")),
        args=REUSED | sizes | options,
        env_mask=lambda text: [int(i not in (5, 6)) for i in range(len(encode(text)))],
        logprobs=as_vllm_would if any("vllm" in name for name in options) else None,
        **kwargs,
    )
    if any("vllm" in name for name in options):  # The rollouts are given, so no engine is needed.
        trainer.use_vllm, trainer._last_loaded_step = True, 0
        trainer.vllm_generation = SimpleNamespace()
    trainer.train()
    return trainer.gradients[1], trainer.state.log_history[1]


@pytest.mark.parametrize("options", CASES, ids=lambda options: " ".join(map(str, options.values())))
def test_an_option_gives_stock_trls_gradient_and_loss(tmp_path, options, caplog):
    wanted, wanted_log = second_step(tmp_path, GRPOTrainer, options)
    method = Method(estimator=NoEstimator(), token_budget=60)
    found, found_log = second_step(tmp_path, RREDCoTTrainer, options, method=method)
    assert "padded micro-batches" not in caplog.text
    assert_same(found, wanted)
    assert wanted_log.keys() <= found_log.keys()
    for name in {"loss", "policy_loss"} & wanted_log.keys():
        assert found_log[name] == pytest.approx(wanted_log[name], rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("options", [CASES[i] for i in (0, 1, 5, 10, 11, 12, 13)], ids=str)
def test_the_metrics_of_one_micro_batch_are_stock_trls(tmp_path, options):
    """Over several, TRL takes the mean of their means and extremes, and we those of all tokens."""
    options = options | {"per_device_train_batch_size": 8, "gradient_accumulation_steps": 1}
    _, wanted = second_step(tmp_path, GRPOTrainer, options)
    method = Method(estimator=NoEstimator(), token_budget=60)
    _, found = second_step(tmp_path, RREDCoTTrainer, options, method=method)
    del wanted["step_time"]
    assert {name: found[name] for name in wanted} == pytest.approx(wanted, abs=1e-4)


class Padded(RREDCoTTrainer):
    def compute_loss(self, *args, **kwargs):
        return super().compute_loss(*args, **kwargs)


@pytest.mark.parametrize("options", [CASES[i] for i in (3, 5, 7, 10, 12)], ids=str)
def test_with_token_advantages_it_is_still_trls_loss(tmp_path, options):
    if "sequence" in options.get("vllm_importance_sampling_mode", ""):
        options = options | {"importance_sampling_level": "sequence"}
    found, wanted = (
        second_step(tmp_path, cls, options, method=replace(SUBGOALS, token_budget=60))[0]
        for cls in (RREDCoTTrainer, Padded)
    )
    assert_same(found, wanted)


# The fields of GRPOConfig that act before the loss or beside it.
OUTSIDE_THE_LOSS = {
    # The model
    "model_init_kwargs",
    "trust_remote_code",
    "disable_dropout",
    "cast_lm_head_to_fp32",
    "sync_ref_model",
    "ref_model_mixup_alpha",
    "ref_model_sync_steps",
    "router_aux_loss_coef",  # Its default depends on the model, so the trainer is asked.
    # Batches
    "num_generations",
    "num_generations_eval",
    "num_iterations",
    "shuffle_dataset",
    "generation_batch_size",
    "steps_per_generation",
    "pad_to_multiple_of",
    # Generation
    "max_completion_length",
    "temperature",
    "top_p",
    "top_k",
    "min_p",
    "repetition_penalty",
    "generation_kwargs",
    "chat_template_kwargs",
    "cache_implementation",
    "ds3_gather_for_generation",
    "max_tool_calling_iterations",
    "use_transformers_paged",
    "use_transformers_continuous_batching",
    "transformers_continuous_batching_config",
    "use_vllm",
    "vllm_mode",
    "vllm_model_impl",
    "vllm_enable_sleep_mode",
    "vllm_group_port",
    "vllm_server_base_url",
    "vllm_server_host",
    "vllm_server_port",
    "vllm_server_timeout",
    "vllm_gpu_memory_utilization",
    "vllm_max_model_length",
    "vllm_tensor_parallel_size",
    "vllm_structured_outputs_regex",
    "vllm_importance_sampling_cap",  # TRL copies it to vllm_importance_sampling_clip_max.
    # Advantages and masks
    "reward_weights",
    "multi_objective_aggregation",
    "scale_rewards",
    "mask_truncated_completions",
    # Logs
    "log_completions",
    "log_multimodal",
    "log_unique_prompts",
    "log_completions_hub_repo",
    "num_completions_to_print",
}


def test_each_field_of_trl_has_been_looked_at():
    """If this fails after an upgrade, implement the new field, or have it take the padded path."""
    padded = {"top_entropy_quantile", "use_adaptive_entropy", "entropy_target"}
    padded |= {"entropy_coef_min", "entropy_coef_max", "entropy_coef_delta"}
    known = {each.name for each in fields(TrainingArguments)}
    known |= {name for case in [REUSED, *CASES] for name in case} - {"num_iterations"}
    assert {each.name for each in fields(GRPOConfig)} - known == OUTSIDE_THE_LOSS | padded


def test_a_loss_that_is_not_known_is_not_packed(tmp_path, caplog):
    with pytest.raises(ValueError, match="Unknown loss type"):
        build(tmp_path, args={"loss_type": "newer"}).train()
    assert "loss_type=newer" in caplog.text

"""The private names of TRL and torch that we use. A failure names what a release has changed."""

import inspect
from operator import attrgetter

import pytest
import torch
from trl import GRPOTrainer
from trl.generation import vllm_generation
from trl.kernels import chunked_logprob
from trl.trainer import async_grpo_trainer, grpo_trainer, utils

from rredcot.models import attention
from tests.training.rigs import ROLLOUTS, build, encode

# The arguments with which each method begins.
METHODS = {
    "_generate_and_score_completions": "inputs",
    "_generate": "prompts",
    "_get_per_token_logps_and_entropies": "model input_ids attention_mask logits_to_keep "
    "batch_size compute_entropy compute_aux_loss",
    "_calculate_rewards": "inputs prompts completions completion_ids_list",
    "_tokenize_prompts": "prompts",
    "_get_tool_suffix_ids": "tool_messages",
    "_generate_single_turn": "prompt_ids",
    "_tool_call_loop": "prompts prompt_ids completion_ids completions",
    "_get_train_sampler": "dataset",
    "_run_epoch": "model",
    "_get_grad_norm": "model grad_norm",
    "_save_checkpoint": "model trial",
    "_load_optimizer_and_scheduler": "checkpoint",
    "_get_output_dir": "trial",
    "create_model_card": "",
    "_prepare_inputs": "generation_batch",
    "_compute_loss": "model inputs",
}
ATTRIBUTES = [
    "_logs",
    "_metrics",
    "_step",
    "accelerator.ddp_handler",
    "args._n_gpu",
    "model.config._attn_implementation",
]
ASYNCHRONOUS_METHODS = """
_flash_attn _place _post _push_rollout_metrics _repeat_iterator _retry _run _run_loops _save
_score_group _score_loop _sync_weight
"""
ASYNCHRONOUS_ATTRIBUTES = """
_exception_info_queue _heartbeat_value _loop _loop_kwargs _lora_name _lora_sync _process
_rollout_dataset _groups_before_resume consumed_tokens lookahead_tokens step_tokens token_allowance
"""
# Names that exist only with a running engine are looked for in the source.
SOURCES = [
    (GRPOTrainer, "self._last_loaded_step"),
    (GRPOTrainer, "self._buffered_inputs["),
    (GRPOTrainer, "self._environment_pool[name] = [instance]"),
    (GRPOTrainer, "rewards_per_func = gather(rewards_per_func)"),
    (GRPOTrainer, "self._sync_tool_dicts = []"),
    (GRPOTrainer, "self._async_tool_dicts = []"),
    *(
        (chunked_logprob, f"def {name}(")
        for name in ("_forward_tile", "_backward_tile", "_addmm_fp32")
    ),
    (vllm_generation.VLLMGeneration, "self._llm_weights_sleeping"),
    (vllm_generation.VLLMGeneration, "def _iter_named_params(self)"),
    (vllm_generation, "self.llm = LLM("),
    (grpo_trainer, "= VLLMGeneration("),
    *((async_grpo_trainer, f"def {name}(") for name in ASYNCHRONOUS_METHODS.split()),
    *((async_grpo_trainer, f"self.{name} = ") for name in ASYNCHRONOUS_ATTRIBUTES.split()),
    (async_grpo_trainer, "self._trained_groups | self._dropped_groups"),
    (utils.add_fused_lm_head, "_ChunkedLogProbFunction.apply("),
]


@pytest.fixture(scope="module")
def stock(tmp_path_factory):
    return build(tmp_path_factory.mktemp("stock"), GRPOTrainer)


@pytest.mark.parametrize("name", METHODS)
def test_a_method_takes_what_it_took(name):
    wanted = ["self", *METHODS[name].split()]
    assert list(inspect.signature(getattr(GRPOTrainer, name)).parameters)[: len(wanted)] == wanted


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_an_attribute_is_there(stock, name):
    assert attrgetter(name)(stock) is not None


@pytest.mark.parametrize(("where", "text"), SOURCES, ids=[text for _, text in SOURCES])
def test_the_source_still_has(where, text):
    assert text in inspect.getsource(where)


def test_the_fused_head_takes_what_it_took():
    wanted = "ctx hidden weight bias targets temperature chunk_size final_logit_softcapping "
    wanted += "logit_scale outputs support_ids score_ids"
    assert (
        list(inspect.signature(utils._ChunkedLogProbFunction.forward).parameters) == wanted.split()
    )


def test_generate_returns_the_prompts_ids_and_the_completions_first(stock):
    prompts = [prompt for prompt in ROLLOUTS for _ in range(4)]
    prompt_ids, completion_ids, masks, *_ = stock._generate(prompts)
    assert prompt_ids == list(map(encode, prompts))
    assert completion_ids == [encode(text) for group in ROLLOUTS.values() for text, _ in group]
    assert masks is None


def test_the_cpus_flash_kernel_returns_the_log_sum_exp():
    q = torch.randn(1, 2, 5, 8)
    _, found = attention.cpu_flash_attention(q, q, q, is_causal=False, attn_mask=None, scale=1.0)
    torch.testing.assert_close(found, (q @ q.mT).logsumexp(-1))

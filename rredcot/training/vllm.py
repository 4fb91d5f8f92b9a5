"""TRL's colocated vLLM, with engine options of our own and a weight sync that works on a CPU."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from trl.generation import vllm_generation
from trl.trainer import grpo_trainer

from rredcot.rollout.vllm import on_cpu, start_llm

# TRL sizes the engine for one training batch; evaluation and `mc` send it many more requests.
_MIN_SEQUENCES = 128


class _Generation(vllm_generation.VLLMGeneration):
    def sync_weights(self) -> None:
        if not on_cpu():
            super().sync_weights()
            return
        # The CPU back end repacks its weights, so they cannot be loaded one at a time.
        runner = self.llm.llm_engine.model_executor.driver_worker.model_runner
        dtype = runner.model_config.dtype
        runner.reload_weights(((name, w.to(dtype)) for name, w in self._iter_named_params()))
        if self.model.config.tie_word_embeddings:
            # A tied head is not among the weights, and would keep its old packed copy.
            head = runner.get_model().lm_head
            head.quant_method.process_weights_after_loading(head)
        self.llm.reset_prefix_cache()


@contextmanager
def adapted_vllm(args: Any, options: dict[str, Any]) -> Iterator[None]:
    """Have a `GRPOTrainer` that is built in this context start vLLM with `options`."""
    if args is None or not args.use_vllm or args.vllm_mode != "colocate":
        yield
        return

    def start(**stock: Any) -> Any:
        stock["seed"] += args.seed  # TRL's depends on the rank alone.
        stock["max_num_seqs"] = max(stock["max_num_seqs"], _MIN_SEQUENCES)
        stock["max_num_batched_tokens"] = max(
            stock["max_num_batched_tokens"], stock["max_num_seqs"]
        )
        return start_llm(**stock | options)

    # TRL builds both inside its constructor, and offers no argument for either.
    with (
        patch.object(vllm_generation, "LLM", start, create=True),
        patch.object(grpo_trainer, "VLLMGeneration", _Generation),
    ):
        yield

"""Patches of TRL's `GRPOTrainer` and of its vLLM generation, where they offer no hook.

`tests/test_internals.py` lists all the private names that we use, and says which one a new
release of TRL has changed.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from trl import GRPOTrainer
from trl.generation import vllm_generation
from trl.trainer import async_grpo_trainer, grpo_trainer

from rredcot.errors import RredcotError


def check_attention_kernel() -> None:
    """The asynchronous trainer would fetch its kernel only for the first update."""
    try:
        async_grpo_trainer._flash_attn()
    except Exception as error:  # The package, the Hub and the device each fail in their own way.
        raise RredcotError(
            f"Asynchronous training needs a FlashAttention kernel ({error!s:.200}). That takes a "
            "GPU, the `vllm` extra, and the Hugging Face Hub or its cache. On a CPU, use "
            "rollout=vllm, or see docs/asynchronous.md for a trial."
        ) from error


def served_lora_rank(rank: int) -> int:
    """Return the least `max_lora_rank` that vLLM takes, and that holds this rank."""
    return async_grpo_trainer.round_lora_rank(rank)


def allow_unused_towers(trainer: GRPOTrainer) -> None:
    """DDP would wait for the gradients of a vision tower, which text never reaches."""
    config = trainer.model.config
    if config.get_text_config() is not config and trainer.args.ddp_find_unused_parameters is None:
        trainer.args.ddp_find_unused_parameters = True
        trainer.accelerator.ddp_handler.find_unused_parameters = True


def record_metrics(trainer: GRPOTrainer, metrics: Mapping[str, float]) -> None:
    """Add values to the next log, which takes each name's mean."""
    store = trainer._metrics["train" if trainer.model.training else "eval"]
    for name, value in metrics.items():
        store[name].append(value)


def recording(trainer: GRPOTrainer, hook: str, results: dict) -> AbstractContextManager[object]:
    """Put what a hook returns to TRL, after any subclass has changed it, in `results[hook]`."""
    method = getattr(trainer, hook)

    def recorded(*arguments: object) -> object:
        results[hook] = method(*arguments)
        return results[hook]

    return patch.object(trainer, hook, recorded)


def keep_checkpointing_options(trainer: GRPOTrainer) -> None:
    """TRL switches checkpointing back on with the raw dict, which transformers takes apart."""
    if not {"every_n_layers", "offload"} & set(trainer.args.gradient_checkpointing_kwargs or ()):
        return
    model = trainer.model
    enable = model.gradient_checkpointing_enable

    def again(gradient_checkpointing_kwargs: dict | None = None, **options: object) -> None:
        rest = dict(gradient_checkpointing_kwargs or {})
        options |= {name: rest.pop(name) for name in ("every_n_layers", "offload") if name in rest}
        if not torch.accelerator.is_available():  # There is nothing to offload from.
            options.pop("offload", None)
        enable(rest or None, **options)

    model.gradient_checkpointing_enable = again


class _CpuGeneration(vllm_generation.VLLMGeneration):
    def sync_weights(self) -> None:
        """The CPU back end repacks its weights, so they cannot be loaded one at a time."""
        runner = self.llm.llm_engine.model_executor.driver_worker.model_runner
        dtype = runner.model_config.dtype
        runner.reload_weights(((name, w.to(dtype)) for name, w in self._iter_named_params()))
        if self.model.config.tie_word_embeddings:
            # A tied head is not among the weights, and would keep its old packed copy.
            for name, head in runner.get_model().named_modules():
                if name.endswith("lm_head"):
                    head.quant_method.process_weights_after_loading(head)
        self.llm.reset_prefix_cache()


@contextmanager
def starting_with(start: Callable[..., object], *, on_cpu: bool) -> Iterator[None]:
    """Have a `GRPOTrainer` that is built in this context call `start` in place of `vllm.LLM`."""
    kind = _CpuGeneration if on_cpu else grpo_trainer.VLLMGeneration

    def generation(**options: Any) -> vllm_generation.VLLMGeneration:
        # vLLM returns the candidates of each token only on a GPU, and only under top-k.
        options["return_sampling_mask"] &= options["top_k"] > 0 and not on_cpu
        return kind(**options)

    # TRL builds both inside its constructor, and offers no argument for either.
    with (
        patch.object(vllm_generation, "LLM", start, create=True),
        patch.object(grpo_trainer, "VLLMGeneration", generation),
    ):
        yield


def name_as_served(generation: vllm_generation.VLLMGeneration, prefix: str) -> None:
    """Send a text model's weights under the names that its multimodal wrapper gives them."""
    named_weights = generation._iter_named_params

    def renamed() -> Iterator[tuple[str, Tensor]]:
        for name, weight in named_weights():
            yield re.sub(r"^model\.", prefix, name), weight

    generation._iter_named_params = renamed


@contextmanager
def awake(trainer: grpo_trainer.GRPOTrainer) -> Iterator[vllm_generation.VLLMGeneration]:
    """Yield the trainer's generation with the current weights, and let it sleep again after."""
    vllm = trainer.vllm_generation
    sleeps = vllm.mode == "colocate" and vllm.enable_sleep_mode
    if sleeps or trainer._last_loaded_step != trainer.state.global_step:
        vllm.sync_weights()  # Sleep discards the weights; this wakes and refills them.
        trainer._last_loaded_step = trainer.state.global_step
    if sleeps:
        vllm.llm.wake_up(tags=["kv_cache"])
    with _without_sampling_masks(vllm):
        yield vllm
    if sleeps:
        vllm.llm.sleep(level=2)
        vllm._llm_weights_sleeping = True


@contextmanager
def _without_sampling_masks(vllm: vllm_generation.VLLMGeneration) -> Iterator[None]:
    """An engine that returns each token's candidates refuses `top_k=0` and temperature 0."""
    with ExitStack() as stack:
        if vllm.mode == "colocate" and vllm.return_sampling_mask:
            engine = vllm.llm.llm_engine
            sampler = engine.model_executor.driver_worker.model_runner.sampler
            for part in engine.model_config, sampler:
                stack.enter_context(patch.object(part, "return_sampling_mask", False))
        yield

"""Generation by a vLLM engine in this process."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch
from uuid import uuid4

from rredcot.errors import RredcotError
from rredcot.models.precision import cpu_has_bfloat16
from rredcot.models.sampling import StopStrings
from rredcot.rollout.engine import Completion, Request, Sampling

log = logging.getLogger(__name__)

# A server takes what a request leaves open from the checkpoint's generation_config.json.
NO_PENALTIES = {"presence_penalty": 0.0, "frequency_penalty": 0.0}


def on_cpu() -> bool:
    from vllm.platforms import current_platform

    return current_platform.is_cpu()


def start_llm(*, text_only: bool = True, **kwargs: Any) -> Any:
    """Return a `vllm.LLM` that lives in this process, and so dies with it."""
    os.environ.setdefault("VLLM_ENABLE_V1_MULTIPROCESSING", "0")
    # Its warm-up would compile FlashInfer's sampler, and die on a machine without nvcc.
    os.environ.setdefault("VLLM_USE_FLASHINFER_SAMPLER", "0")
    from transformers import AutoConfig
    from vllm import LLM

    source = {name: kwargs[name] for name in ("trust_remote_code", "revision") if name in kwargs}
    config = AutoConfig.from_pretrained(kwargs["model"], **source)
    if on_cpu():
        _check_heads(config.get_text_config())
        os.environ.setdefault("VLLM_CPU_KVCACHE_SPACE", "2")  # GiB
        # Compiling for a CPU takes minutes, and a seeded request crashes if its prefill is split.
        kwargs = {"enforce_eager": True, "enable_chunked_prefill": False, **kwargs}
        kinds = getattr(config.get_text_config(), "layer_types", None) or ()
        if {"conv", "linear_attention"} & set(kinds):  # To cache their states, it would split.
            kwargs.setdefault("enable_prefix_caching", False)
        elif set(kinds) <= {"full_attention"}:
            kwargs.setdefault("block_size", 32)  # Only whole blocks of a prompt are shared.
        halves_only = "linear_attention" in kinds or hasattr(config, "quantization_config")
        if not ("dtype" in kwargs or halves_only or cpu_has_bfloat16()):
            log.info("This CPU has no bfloat16 instructions, so vLLM takes float32.")
            kwargs["dtype"] = "float32"
        batched, longest = kwargs.get("max_num_batched_tokens", 4096), kwargs.get("max_model_len")
        kwargs["max_num_batched_tokens"] = longest and max(batched, longest)
    elif not kwargs.get("enforce_eager") and _runs_through_transformers(config, kwargs):
        # Piecewise graphs need a compiled model, and `without_compile_decorator` prevents that.
        kwargs = {"compilation_config": {"mode": 0, "cudagraph_mode": "FULL_DECODE_ONLY"}, **kwargs}
    if text_only and config.get_text_config() is not config:
        kwargs = {"language_model_only": True, **kwargs}
    with without_compile_decorator():
        return LLM(**kwargs)


def _runs_through_transformers(config: Any, kwargs: dict[str, Any]) -> bool:
    from vllm import ModelRegistry

    own = [ModelRegistry.models.get(name) for name in config.architectures or ()]
    modules = [getattr(model, "module_name", "") for model in own if model]
    is_generic = all(module.endswith(".transformers") for module in modules)
    return is_generic or kwargs.get("model_impl") == "transformers"


def _check_heads(config: Any) -> None:
    size = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
    if size < 32:
        raise RredcotError(
            f"vLLM on a CPU needs attention heads of 32 or more, and this model's have {size}. "
            "Use rollout=transformers, which is also faster for so small a model."
        )


@dataclass
class VllmEngine:
    llm: Any
    eos_ids: list[int]
    stop: StopStrings | None = None

    def stream(
        self, requests: Sequence[Request], sampling: Sampling
    ) -> Iterator[tuple[int, Completion]]:
        from vllm import SamplingParams
        from vllm.sampling_params import RequestOutputKind

        # `LLM.generate` returns only when all are done, so the engine is stepped here.
        engine, batch = self.llm.llm_engine, uuid4().hex
        pending = {f"{batch}-{index}": index for index in range(len(requests))}
        for name, request in zip(pending, requests, strict=True):
            params = SamplingParams(
                temperature=sampling.temperature,
                top_p=sampling.top_p,
                top_k=sampling.top_k,
                max_tokens=request.max_tokens,
                seed=request.seed,
                stop_token_ids=self.eos_ids,
                detokenize=self.stop is not None,
                output_kind=RequestOutputKind.FINAL_ONLY,
                **(self.stop.for_vllm if self.stop else {}),
            )
            prompt = {"type": "token", "prompt_token_ids": list(request.prompt_ids)}
            engine.add_request(name, prompt, params)
        try:
            while pending:
                for output in engine.step():
                    if output.finished:
                        sample = output.outputs[0]
                        truncated = sample.finish_reason == "length"
                        index = pending.pop(output.request_id)
                        yield index, Completion(list(sample.token_ids), truncated)
        finally:
            if pending:
                engine.abort_request(list(pending))


def without_compile_decorator() -> AbstractContextManager[object]:
    """To compile such a model vLLM changes its class, which the trainer's own model shares."""
    method = "vllm.model_executor.models.transformers.base.Base._decorate_for_torch_compile"
    return patch(method, lambda self: None)

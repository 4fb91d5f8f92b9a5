"""Generation by vLLM: an engine in this process, or a `vllm serve` process."""

import logging
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any
from unittest.mock import patch
from uuid import uuid4

import requests as http

from rredcot.errors import RredcotError
from rredcot.models.model import cpu_has_bfloat16
from rredcot.models.sampling import Sampling, StopStrings
from rredcot.rollout.engine import Completion, Request, Stream

log = logging.getLogger(__name__)

# A server takes what a request leaves open from the checkpoint's generation_config.json.
NO_PENALTIES = {"presence_penalty": 0.0, "frequency_penalty": 0.0}
# To compile a model of transformers, vLLM changes its class, which the trainer's own model shares.
_COMPILE_DECORATOR = "vllm.model_executor.models.transformers.base.Base._decorate_for_torch_compile"


@dataclass
class VllmEngine:
    llm: Any
    eos_ids: list[int]
    stop: StopStrings | None = None

    def stream(self, requests: Sequence[Request], sampling: Sampling) -> Stream:
        from vllm.sampling_params import RequestOutputKind, SamplingParams

        # `LLM.generate` returns only when all are done, so the engine is stepped here.
        engine, pending = self.llm.llm_engine, {}
        for index, request in enumerate(requests):
            name = uuid4().hex
            pending[name] = index
            parameters = SamplingParams(
                **_parameters(request, sampling, self.eos_ids, self.stop),
                detokenize=self.stop is not None,
                output_kind=RequestOutputKind.FINAL_ONLY,
            )
            prompt = {"type": "token", "prompt_token_ids": list(request.prompt_ids)}
            engine.add_request(name, prompt, parameters)
        try:
            while pending:
                for output in engine.step():  # With FINAL_ONLY, these have finished.
                    sample, index = output.outputs[0], pending.pop(output.request_id)
                    truncated = sample.finish_reason == "length"
                    yield index, Completion(list(sample.token_ids), truncated)
        finally:
            if pending:
                engine.abort_request(list(pending))


@dataclass
class ServerEngine:
    """A client of the server's OpenAI-compatible interface. Building it raises if none answers.

    Attributes:
        model: The name that the server answers to.
        path: Where it loaded its weights from.
    """

    url: str
    eos_ids: list[int]
    stop: StopStrings | None = None
    concurrency: int = 256
    cache_salt: str | None = None

    def __post_init__(self) -> None:
        import openai

        # No read limit: a long trace may wait in the server's queue for an hour.
        timeout = openai.Timeout(None, connect=5)
        self.client = openai.OpenAI(base_url=f"{self.url}/v1", api_key="EMPTY", timeout=timeout)
        with naming_the_server(self.url):
            card = self.client.models.list(timeout=10).data[0]
        self.model, self.path = card.id, getattr(card, "root", None) or card.id

    def takes_weights(self) -> bool:
        """Return whether the server was started so that a trainer can replace its weights."""
        try:
            info = http.get(f"{self.url}/server_info?config_format=json", timeout=10).json()
            return bool(info["vllm_config"]["weight_transfer_config"])
        except (http.RequestException, KeyError, TypeError):  # Other servers lack that page.
            return False

    def stream(self, requests: Sequence[Request], sampling: Sampling) -> Stream:
        pool = ThreadPoolExecutor(self.concurrency)
        try:
            futures = {pool.submit(self._ask, r, sampling): i for i, r in enumerate(requests)}
            for future in as_completed(futures):
                yield futures[future], future.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _ask(self, request: Request, sampling: Sampling) -> Completion:
        parameters = _parameters(request, sampling, self.eos_ids, self.stop)
        with naming_the_server(self.url):
            response = self.client.completions.create(
                model=self.model,
                prompt=list(request.prompt_ids),
                extra_body=parameters | {"return_token_ids": True, "cache_salt": self.cache_salt},
            )
        choice = response.choices[0].model_dump()
        return Completion(choice["token_ids"], choice["finish_reason"] == "length")


@contextmanager
def naming_the_server(url: str) -> Iterator[None]:
    """Turn the errors of our client and of TRL's into one that says what to do."""
    from openai import APIError

    try:
        yield
    except Exception as error:
        is_trls = isinstance(error, http.RequestException) or "Request failed" in str(error)
        if is_trls or isinstance(error, APIError):
            raise server_failure(url, error) from error
        raise


def server_failure(url: str, cause: object) -> RredcotError:
    return RredcotError(
        f"The vLLM server at {url} failed or is not running ({cause!s:.300}). A run that had "
        "begun goes on with resume=true. If the server is your own, start it with `vllm serve`, "
        "or correct rollout.url."
    )


def stop_parameters(stop: StopStrings | None) -> dict[str, Any]:
    return {"stop": stop.strings, "skip_special_tokens": False} if stop else {}


def _parameters(
    request: Request, sampling: Sampling, eos_ids: list[int], stop: StopStrings | None
) -> dict[str, Any]:
    return {
        "max_tokens": request.max_tokens,
        "seed": request.seed,
        "stop_token_ids": eos_ids,
        "min_p": 0.0,
        "repetition_penalty": 1.0,
        **NO_PENALTIES,
        **asdict(sampling),
        **stop_parameters(stop),
    }


def on_cpu() -> bool:
    from vllm.platforms import current_platform

    return current_platform.is_cpu()


def start_llm(*, text_only: bool = True, **arguments: Any) -> Any:
    """Return a `vllm.LLM` that lives in this process, and so dies with it."""
    os.environ.setdefault("VLLM_ENABLE_V1_MULTIPROCESSING", "0")
    # Its warm-up would compile FlashInfer's sampler, and die on a machine without nvcc.
    os.environ.setdefault("VLLM_USE_FLASHINFER_SAMPLER", "0")
    from transformers import AutoConfig
    from vllm import LLM

    config = AutoConfig.from_pretrained(
        arguments["model"],
        revision=arguments.get("revision"),
        trust_remote_code=arguments.get("trust_remote_code"),
    )
    if on_cpu():
        adapt_to_cpu(arguments, config)
    elif not arguments.get("enforce_eager") and _runs_through_transformers(arguments, config):
        # Piecewise graphs need a compiled model, and this one is not compiled.
        graphs = {"mode": 0, "cudagraph_mode": "FULL_DECODE_ONLY"}
        arguments.setdefault("compilation_config", graphs)
    if text_only and config.get_text_config() is not config:
        arguments.setdefault("language_model_only", True)
    with patch(_COMPILE_DECORATOR):
        return LLM(**arguments)


def adapt_to_cpu(arguments: dict[str, Any], config: Any) -> None:
    text = config.get_text_config()
    head_size = getattr(text, "head_dim", None) or text.hidden_size // text.num_attention_heads
    if head_size < 32:
        raise RredcotError(
            f"vLLM on a CPU needs attention heads of 32 or more, and this model's have {head_size}."
            " Use rollout=transformers, which is also faster for so small a model."
        )
    os.environ.setdefault("VLLM_CPU_KVCACHE_SPACE", "2")  # GiB
    arguments.setdefault("enforce_eager", True)  # Compiling for a CPU takes minutes.
    # A seeded request crashes if its prefill is split, so a batch must hold the longest prompt.
    arguments.setdefault("enable_chunked_prefill", False)
    batched, longest = arguments.get("max_num_batched_tokens", 4096), arguments.get("max_model_len")
    arguments["max_num_batched_tokens"] = longest and max(batched, longest)

    layers = set(getattr(text, "layer_types", None) or ())
    if layers & {"conv", "linear_attention"}:  # To cache their states, vLLM would split prefills.
        arguments.setdefault("enable_prefix_caching", False)
    elif layers <= {"full_attention"}:
        arguments.setdefault("block_size", 32)  # Only whole blocks of a prompt are shared.
    needs_half_precision = "linear_attention" in layers or hasattr(config, "quantization_config")
    if not ("dtype" in arguments or needs_half_precision or cpu_has_bfloat16()):
        log.info("This CPU has no bfloat16 instructions, so vLLM takes float32.")
        arguments["dtype"] = "float32"


def _runs_through_transformers(arguments: dict[str, Any], config: Any) -> bool:
    """Return whether vLLM runs transformers' code for the model, and not code of its own."""
    from vllm import ModelRegistry

    registered = filter(None, map(ModelRegistry.models.get, config.architectures or ()))
    modules = [getattr(model, "module_name", "") for model in registered]
    is_asked_for = arguments.get("model_impl") == "transformers"
    return is_asked_for or all(module.endswith(".transformers") for module in modules)

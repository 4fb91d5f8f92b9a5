"""What the `rollout` group points at: who generates, in training and outside it."""

import logging
from collections.abc import Callable
from dataclasses import field
from typing import Any, Protocol, runtime_checkable

from rredcot.errors import require
from rredcot.models.chat import Chat
from rredcot.models.model import Model
from rredcot.rollout.engine import Engine
from rredcot.settings import Count, Share, settings

log = logging.getLogger(__name__)


@runtime_checkable
class Backend(Protocol):
    def check(self) -> None:
        """Raise if this backend cannot be used here."""

    def trainer_args(self) -> dict[str, Any]:
        """Return the `GRPOConfig` fields that select it."""

    def open(self, model: Model, chat: Chat, max_length: int, weights: Callable[[], Any]) -> Engine:
        """Return an engine outside training. `weights` gives the loaded torch model."""


@settings
class Transformers:
    batch_size: Count = 128

    def check(self) -> None:
        pass

    def trainer_args(self) -> dict[str, Any]:
        return {"use_vllm": False}

    def open(self, model: Model, chat: Chat, max_length: int, weights: Callable[[], Any]) -> Engine:
        from rredcot.rollout.transformers import TransformersEngine

        return TransformersEngine(weights(), chat.eos_ids, self.batch_size)


@settings
class Vllm:
    """vLLM in the same process as the trainer. `engine` holds more `vllm.LLM` arguments.

    `memory_share` is by default 0.3 beside another copy of the model, and else 0.9.
    """

    memory_share: Share | None = None
    tensor_parallel: Count = 1
    sleep: bool = True
    engine: dict[str, Any] = field(default_factory=dict)

    @property
    def share_beside_model(self) -> float:
        return self.memory_share or 0.3

    def check(self) -> None:
        require("vllm", extra="vllm", needed_by="rollout=vllm")

    def trainer_args(self) -> dict[str, Any]:
        import torch

        return {
            "use_vllm": True,
            "vllm_mode": "colocate",
            "vllm_gpu_memory_utilization": self.share_beside_model,
            "vllm_tensor_parallel_size": self.tensor_parallel,
            "vllm_enable_sleep_mode": self.sleep and torch.cuda.is_available(),
        }

    def open(self, model: Model, chat: Chat, max_length: int, weights: Callable[[], Any]) -> Engine:
        import torch

        from rredcot.rollout.vllm import VllmEngine, start_llm

        is_alone = torch.cuda.is_available() and not torch.cuda.memory_allocated()
        share = self.memory_share or (0.9 if is_alone else self.share_beside_model)
        arguments: dict[str, Any] = {
            "model": model.locate(),
            "max_model_len": max_length,
            "gpu_memory_utilization": share,
            "tensor_parallel_size": self.tensor_parallel,
            "trust_remote_code": model.trust_remote_code,
            **model.pinned(),
        }
        return VllmEngine(start_llm(**arguments | self.engine), chat.eos_ids)


@settings
class VllmServer:
    """A `vllm serve` process that the user has started."""

    url: str = "http://127.0.0.1:8000"
    group_port: Count = 51216
    concurrency: Count = 256

    def check(self) -> None:
        self.connect([])

    def trainer_args(self) -> dict[str, Any]:
        require("vllm", extra="vllm", needed_by="Training with rollout=vllm_server")
        return {
            "use_vllm": True,
            "vllm_mode": "server",
            "vllm_server_base_url": self.url.rstrip("/"),
            "vllm_group_port": self.group_port,
        }

    def open(self, model: Model, chat: Chat, max_length: int, weights: Callable[[], Any]) -> Engine:
        engine = self.connect(chat.eos_ids)
        if engine.model != model.locate():
            log.warning("The server holds '%s', but model.path is '%s'.", engine.model, model.path)
        if engine.takes_weights():
            log.warning(
                "This server takes new weights. If a training run has used it, these scores are "
                "that run's and not those of %s. Restart the server to be sure.",
                model.path,
            )
        return engine

    def connect(self, eos_ids: list[int]) -> Any:
        from rredcot.rollout.server import ServerEngine

        return ServerEngine(self.url.rstrip("/"), eos_ids, self.concurrency)

"""What the `rollout` group points at: who generates, in training and outside it."""

from collections.abc import Callable
from dataclasses import field
from typing import Any, Protocol, runtime_checkable

from rredcot.errors import RredcotError, require
from rredcot.models.chat import Chat
from rredcot.models.locate import hub_snapshot
from rredcot.models.model import Model
from rredcot.rollout.engine import Engine
from rredcot.rollout.vllm import ServerEngine, VllmEngine, start_llm
from rredcot.settings import Count, Share, settings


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

        return TransformersEngine(weights(), chat.eos_ids, self.batch_size, chat.stop)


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
        if model.is_merged:  # By default vLLM takes half precision, which rounds the update away.
            arguments["dtype"] = "float32"
        return VllmEngine(start_llm(**arguments | self.engine), chat.eos_ids, chat.stop)


@settings
class VllmServer:
    """A `vllm serve` process that the user has started."""

    url: str = "http://127.0.0.1:8000"
    group_port: Count = 51216
    concurrency: Count = 256

    def check(self) -> None:
        ServerEngine(self.url.rstrip("/"), [])  # It raises if no server answers.

    def trainer_args(self) -> dict[str, Any]:
        require("vllm", extra="vllm", needed_by="Training with rollout=vllm_server")
        return {
            "use_vllm": True,
            "vllm_mode": "server",
            "vllm_server_base_url": self.url.rstrip("/"),
            "vllm_group_port": self.group_port,
        }

    def open(self, model: Model, chat: Chat, max_length: int, weights: Callable[[], Any]) -> Engine:
        engine = ServerEngine(self.url.rstrip("/"), chat.eos_ids, chat.stop, self.concurrency)
        if not _serves(model, engine.path, engine.model):
            raise RredcotError(
                f"The server at {self.url} holds {engine.path}, but model.path is {model.path}. "
                "Serve that model by its absolute path, or correct model.path. For a copy on "
                "another machine, give the server model.path as its --served-model-name."
            )
        if engine.takes_weights():
            raise RredcotError(
                f"The server at {self.url} takes new weights, so it may hold a training run's and "
                f"not those of {model.path}. Start it without --weight-transfer-config."
            )
        return engine


@settings
class VllmAsync:
    """A server that generates while the trainer trains. `conf/rollout/vllm_async.yaml` has more."""

    server_gpus: Count | None = None
    trainer_gpus: Count | None = None
    tensor_parallel: Count = 1
    memory_share: Share = 0.85
    engine: dict[str, Any] = field(default_factory=dict)
    url: str | None = None
    max_staleness: Count = 4
    concurrency: Count = 512
    score_centering: bool = True

    def check(self) -> None:
        require("vllm", extra="vllm", needed_by="rollout=vllm_async")

    def trainer_args(self) -> dict[str, Any]:
        return {}

    def split(self, gpus: int, launched: int | None = None, nodes: int = 1) -> tuple[int, int]:
        """Return how many of the GPUs train, and how many serve. With none, all run on the CPU.

        `launched` is the number of ranks that a launcher has started on them, if one has. The
        server lies on one of the `nodes`.
        """
        trainers = launched or self.trainer_gpus
        if self.url or not gpus:
            return trainers or max(gpus, 1), 0
        node = gpus // nodes
        servers = self.server_gpus or min(gpus - trainers if trainers else gpus // 2, node)
        trainers = trainers or gpus - servers
        if min(trainers, servers) < 1 or trainers + servers > gpus:
            raise RredcotError(
                f"rollout=vllm_async cannot give {max(trainers, 1)} GPUs to the trainer and "
                f"{max(servers, 1)} to the server, since there are {gpus}. Start fewer ranks, "
                "lower rollout.server_gpus, or use rollout=vllm."
            )
        if servers > node:
            raise RredcotError(
                f"The server is on one node. Set rollout.server_gpus to {node} or less."
            )
        if servers % self.tensor_parallel:
            raise RredcotError(
                f"The server's {servers} GPUs are no multiple of rollout.tensor_parallel="
                f"{self.tensor_parallel}. Change that, or rollout.server_gpus."
            )
        return trainers, servers

    def open(self, model: Model, chat: Chat, max_length: int, weights: Callable[[], Any]) -> Engine:
        """Outside training there is nothing to overlap, so this is `rollout=vllm`."""
        alone = Vllm(tensor_parallel=self.tensor_parallel, engine=self.engine)
        return alone.open(model, chat, max_length, weights)


def _serves(model: Model, path: str, name: str) -> bool:
    """Return whether a server that loaded `path`, and answers to `name`, holds this model."""
    ours, its = (
        Model(path=str(hub_snapshot(each, model.revision) or each)).weights_digest()
        for each in (model.locate(), path)
    )
    if ours and its:
        return ours == its
    # The weights cannot be compared: they are a Hub id's, or in a folder on another machine.
    return path == model.path or (path.startswith("/") and name == model.path)

"""The trainer's generator: starting it, and lending it to evaluation and Monte Carlo values."""

import os
import pickle
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from itertools import count
from typing import Any

import torch.distributed as dist
from accelerate.utils import gather_object
from requests import RequestException
from transformers import AutoConfig
from trl import GRPOConfig, GRPOTrainer

from rredcot.errors import RredcotError
from rredcot.models.sampling import StopStrings
from rredcot.rollout.engine import Completion, Engine, Request, Sampling
from rredcot.rollout.transformers import TransformersEngine
from rredcot.rollout.vllm import VllmEngine, on_cpu, start_llm
from rredcot.training import internals

# TRL sizes the engine for one training batch; evaluation and `mc` send it many more requests.
_MIN_SEQUENCES = 128
_ENGINES = count()

_Call = tuple[list[Request], Sampling]


class _CompletionQueue:
    """Sends completions to the ranks that asked for them, through the process group's store.

    Unlike with a collective, no rank waits for the slowest.
    """

    def __init__(self, name: str) -> None:
        self.store = dist.PrefixStore(name, dist.group.WORLD.get_group_store())  # type: ignore[union-attr]
        self.received = 0

    def send(self, rank: int, message: tuple[int, Completion]) -> None:
        self.store.set(f"{rank}/{self.store.add(str(rank), 1)}", pickle.dumps(message))  # type: ignore[arg-type]

    def receive(self, rank: int) -> Iterator[tuple[int, Completion]]:
        while self.received < self.store.add(str(rank), 0):
            self.received += 1
            message = pickle.loads(self.store.get(f"{rank}/{self.received}"))
            self.store.delete_key(f"{rank}/{self.received}")
            yield message


class TrainerEngine:
    """Samples from the current weights.

    All ranks call `stream` together, each with its own requests, and share the work. Or one
    rank calls it inside `leading()` while the others `follow()`.
    """

    def __init__(self, trainer: GRPOTrainer, stop: StopStrings | None = None) -> None:
        self.trainer, self.stop = trainer, stop
        self.batch_size = 128  # For transformers.
        self._name, self._round = f"rredcot/{next(_ENGINES)}", 0

    def stream(
        self, requests: Sequence[Request], sampling: Sampling
    ) -> Iterator[tuple[int, Completion]]:
        if self.trainer.accelerator.num_processes == 1:
            with self._awake() as engine:
                yield from engine.stream(requests, sampling)
        else:
            yield from self._generate_together(self._gather_calls((list(requests), sampling)))

    @contextmanager
    def leading(self) -> Iterator[None]:
        yield
        self._gather_calls(None)

    def follow(self) -> None:
        while any(calls := self._gather_calls(None)):
            deque(self._generate_together(calls), maxlen=0)

    def _gather_calls(self, mine: _Call | None) -> list[_Call | None]:
        self._round += 1
        return gather_object([mine])

    def _generate_together(self, calls: list[_Call | None]) -> Iterator[tuple[int, Completion]]:
        """Generate a share of all ranks' requests, and yield this rank's own as they are done."""
        asked = [
            (owner, index, request)
            for owner, call in enumerate(calls)
            if call
            for index, request in enumerate(call[0])
        ]
        sampling = next(call[1] for call in calls if call)
        rank, size = self.trainer.accelerator.process_index, self._ranks_per_copy()
        share = asked[rank // size :: len(calls) // size]
        queue = _CompletionQueue(f"{self._name}/{self._round}")
        wanted = sum(owner == rank for owner, _, _ in asked)
        with self._awake() as engine:
            for done, completion in engine.stream([request for *_, request in share], sampling):
                if rank % size == 0:  # The other ranks of its copy have the same completion.
                    owner, index, _ = share[done]
                    queue.send(owner, (index, completion))
                yield from queue.receive(rank)
        while queue.received < wanted:
            time.sleep(0.01)
            yield from queue.receive(rank)

    def _ranks_per_copy(self) -> int:
        """Return how many ranks share one copy of the generator, and so run the same requests."""
        trainer = self.trainer
        if trainer.use_vllm:
            return trainer.vllm_tensor_parallel_size if trainer.vllm_mode == "colocate" else 1
        return trainer.accelerator.num_processes if trainer.sharded else 1

    @contextmanager
    def _awake(self) -> Iterator[Engine]:
        trainer, eos_ids = self.trainer, self.trainer.eos_token_ids
        if not trainer.use_vllm:
            yield TransformersEngine(trainer.model, eos_ids, self.batch_size, self.stop)
            return
        with internals.awake(trainer) as vllm:
            if vllm.mode == "server":
                from rredcot.rollout.server import ServerEngine

                trainer.accelerator.wait_for_everyone()  # Only the main rank sends the weights.
                url = vllm.server_base_url or f"http://{vllm.server_host}:{vllm.server_port}"
                yield ServerEngine(url, eos_ids, stop=self.stop)
            else:
                yield VllmEngine(vllm.llm, eos_ids, self.stop)


def adapted_vllm(
    args: GRPOConfig | None, options: Mapping[str, object]
) -> AbstractContextManager[None]:
    """Have a `GRPOTrainer` that is built in this context start vLLM with `options`."""
    if args is None or not args.use_vllm or args.vllm_mode != "colocate":
        return nullcontext()
    is_single_process = args.world_size == 1 and "MASTER_PORT" not in os.environ

    def start(**arguments: Any) -> object:
        if is_single_process:
            # Jobs that start together all find TRL's port free. This one takes any.
            os.environ["MASTER_PORT"] = "0"
        arguments["seed"] += args.seed  # TRL's depends on the rank alone.
        arguments["max_num_seqs"] = max(arguments["max_num_seqs"], _MIN_SEQUENCES)
        arguments["max_num_batched_tokens"] = max(
            arguments["max_num_batched_tokens"], arguments["max_num_seqs"]
        )
        return start_llm(**{**arguments, **options})

    return internals.starting_with(start, on_cpu=on_cpu())


@contextmanager
def explaining_server_errors(url: str) -> Iterator[None]:
    """Turn a failure to reach the vLLM server during generation into an error that names it."""
    from rredcot.rollout.server import ServerEngine, server_error

    ServerEngine(url, [])  # Raises now, where the weight sync would wait for a dead server.
    try:
        yield
    except Exception as error:
        if isinstance(error, RequestException) or str(error).startswith("Request failed"):
            raise server_error(url, error) from error
        raise


def match_served_names(trainer: GRPOTrainer, options: Mapping[str, object]) -> None:
    """Rename the weights sent to vLLM where it loads a multimodal model, and we its text part."""
    config = trainer.model.config
    if trainer.use_vllm and config.model_type == "gpt_oss" and trainer.args.device.type == "cpu":
        raise RredcotError(
            "vLLM on a CPU cannot take new weights for gpt-oss. Use rollout=transformers."
        )
    if trainer.use_vllm and config.get_text_config() is config:
        source = {
            "trust_remote_code": trainer.args.trust_remote_code,
            "revision": options.get("revision"),
        }
        with suppress(OSError, ValueError):  # A server's model need not be on this disk.
            stored = AutoConfig.from_pretrained(trainer.model.name_or_path, **source)
            if stored.get_text_config() is not stored:
                internals.name_as_served(trainer.vllm_generation, "model.language_model.")

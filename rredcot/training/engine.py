"""The trainer's generator: starting it, and lending it to evaluation and Monte Carlo values."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from accelerate.utils import gather_object
from requests import RequestException

from rredcot.internals import generation
from rredcot.rollout.engine import Completion, Engine, Request, Sampling
from rredcot.rollout.transformers import TransformersEngine
from rredcot.rollout.vllm import VllmEngine, on_cpu, start_llm

# TRL sizes the engine for one training batch; evaluation and `mc` send it many more requests.
_MIN_SEQUENCES = 128


class TrainerEngine:
    """Samples from the current weights.

    All ranks call `stream` together, each with its own requests, and share the work. Or one
    rank calls it inside `leading()` while the others `follow()`.
    """

    def __init__(self, trainer: Any) -> None:
        self.trainer = trainer
        self.batch_size = 128  # For transformers.

    def stream(
        self, requests: Sequence[Request], sampling: Sampling
    ) -> Iterator[tuple[int, Completion]]:
        if self.trainer.accelerator.num_processes == 1:
            with self._awake() as engine:
                yield from engine.stream(requests, sampling)
        else:
            yield from enumerate(self._together((list(requests), sampling)) or [])

    @contextmanager
    def leading(self) -> Iterator[None]:
        yield
        self._together(None)

    def follow(self) -> None:
        while self._together(None) is not None:
            pass

    def _together(self, mine: tuple[list[Request], Sampling] | None) -> list[Completion] | None:
        """Return the completions of this rank's requests, or None if no rank has come with any."""
        calls = gather_object([mine])
        if not any(calls):
            return None
        requests = [request for call in calls if call for request in call[0]]
        sampling = next(call[1] for call in calls if call)
        rank, size = self.trainer.accelerator.process_index, self._ranks_per_copy()
        share = range(rank // size, len(requests), len(calls) // size)
        with self._awake() as engine:
            done = [(share[i], c) for i, c in engine.stream([requests[i] for i in share], sampling)]
        completions = dict(gather_object(done))
        first = sum(len(call[0]) for call in calls[:rank] if call)
        return [completions[first + i] for i in range(len(mine[0]) if mine else 0)]

    def _ranks_per_copy(self) -> int:
        """Ranks that hold one copy of the generator between them must run the same requests."""
        trainer = self.trainer
        if trainer.use_vllm:
            return trainer.vllm_tensor_parallel_size if trainer.vllm_mode == "colocate" else 1
        return trainer.accelerator.num_processes if trainer.sharded else 1

    @contextmanager
    def _awake(self) -> Iterator[Engine]:
        trainer, eos_ids = self.trainer, self.trainer.eos_token_ids
        if not trainer.use_vllm:
            yield TransformersEngine(trainer.model, eos_ids, self.batch_size)
            return
        with generation.awake(trainer) as vllm:
            if vllm.mode == "server":
                from rredcot.rollout.server import ServerEngine

                trainer.accelerator.wait_for_everyone()  # Only the main rank sends the weights.
                url = vllm.server_base_url or f"http://{vllm.server_host}:{vllm.server_port}"
                yield ServerEngine(url, eos_ids)
            else:
                yield VllmEngine(vllm.llm, eos_ids)


def adapted_vllm(args: Any, options: dict[str, Any]) -> AbstractContextManager[None]:
    """Have a `GRPOTrainer` that is built in this context start vLLM with `options`."""
    if args is None or not args.use_vllm or args.vllm_mode != "colocate":
        return nullcontext()

    def start(**stock: Any) -> Any:
        stock["seed"] += args.seed  # TRL's depends on the rank alone.
        stock["max_num_seqs"] = max(stock["max_num_seqs"], _MIN_SEQUENCES)
        stock["max_num_batched_tokens"] = max(
            stock["max_num_batched_tokens"], stock["max_num_seqs"]
        )
        return start_llm(**stock | options)

    return generation.starting_with(start, on_cpu=on_cpu())


def naming_a_dead_server(url: str, stock: Callable[..., Any], prompts: list[Any]) -> Any:
    """Goes around the trainer's `generate` hook."""
    from rredcot.rollout.server import ServerEngine, server_error

    ServerEngine(url, [])  # Raises now, where the weight sync would wait for a dead server.
    try:
        return stock(prompts)
    except Exception as error:
        if isinstance(error, RequestException) or str(error).startswith("Request failed"):
            raise server_error(url, error) from error
        raise

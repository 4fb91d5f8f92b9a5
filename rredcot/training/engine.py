"""The trainer's generator: starting it, and lending it to evaluation and Monte Carlo values."""

import os
import pickle
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from itertools import count
from typing import Any

import torch.distributed as dist
from accelerate.utils import gather_object
from transformers import AutoConfig
from trl import AsyncGRPOTrainer, GRPOConfig, GRPOTrainer

from rredcot.errors import RredcotError
from rredcot.models.sampling import Sampling, StopStrings
from rredcot.rollout.engine import Engine, Request, Stream
from rredcot.rollout.transformers import TransformersEngine
from rredcot.rollout.vllm import ServerEngine, VllmEngine, naming_the_server, on_cpu, start_llm
from rredcot.training import internals

# TRL sizes the engine for one training batch; evaluation and `mc` send it many more requests.
_MIN_SEQUENCES = 128
# Numbers the times that the ranks generate together, so that their completions never mix.
_ROUNDS = count()


@dataclass
class TrainerEngine:
    """Samples from the current weights.

    All ranks call `stream` together, each with its own requests, and share the work. Or one
    rank calls it inside `leading()` while the others `follow()`.
    """

    trainer: GRPOTrainer
    stop: StopStrings | None = None
    batch_size: int = 128  # For transformers.

    def stream(self, requests: Sequence[Request], sampling: Sampling) -> Stream:
        if self.trainer.accelerator.num_processes == 1:
            with self._awake() as engine:
                yield from engine.stream(requests, sampling)
        else:
            rank = self.trainer.accelerator.process_index
            calls = gather_object([(rank, requests, sampling)])
            yield from self._generate_together(calls, len(requests))

    @contextmanager
    def leading(self) -> Iterator[None]:
        yield
        gather_object([])  # A round in which no rank asks for anything releases the followers.

    def follow(self) -> None:
        while calls := gather_object([]):
            list(self._generate_together(calls, wanted=0))

    def _generate_together(self, calls: list[tuple], wanted: int) -> Stream:
        """Generate a share of all ranks' requests, and yield the `wanted` ones of this rank.

        `calls` has (rank, requests, sampling). A completion goes to the rank that asked for it
        through a queue in the process group's store. Unlike a collective, that lets an evaluation
        save each sample as it finishes.
        """
        asked = [(rank, *each) for rank, requests, _ in calls for each in enumerate(requests)]
        *_, sampling = calls[0]
        rank, size = dist.get_rank(), self._ranks_per_copy()
        share = asked[rank // size :: dist.get_world_size() // size]
        store = dist.group.WORLD.get_group_store()  # type: ignore[union-attr]
        queues: Any = dist.PrefixStore(f"rredcot/{next(_ROUNDS)}", store)

        def arrived() -> Stream:
            nonlocal wanted
            while queues.queue_len(str(rank)):
                wanted -= 1
                yield pickle.loads(queues.queue_pop(str(rank)))

        with self._awake() as engine:
            for done, completion in engine.stream([request for *_, request in share], sampling):
                if rank % size == 0:  # The other ranks of its copy have the same completion.
                    owner, index, _ = share[done]
                    queues.queue_push(str(owner), pickle.dumps((index, completion)))
                yield from arrived()
        while wanted:
            time.sleep(0.01)
            yield from arrived()

    def _ranks_per_copy(self) -> int:
        """Return how many ranks share one copy of the generator, and so run the same requests."""
        trainer = self.trainer
        if trainer.use_vllm:
            return trainer.vllm_tensor_parallel_size if trainer.vllm_mode == "colocate" else 1
        return dist.get_world_size() if trainer.sharded else 1

    @contextmanager
    def _awake(self) -> Iterator[Engine]:
        trainer, eos_ids = self.trainer, self.trainer.eos_token_ids
        if not trainer.use_vllm:
            yield TransformersEngine(trainer.model, eos_ids, self.batch_size, self.stop)
            return
        with internals.awake(trainer) as vllm:
            if vllm.mode == "server":
                trainer.accelerator.wait_for_everyone()  # Only the main rank sends the weights.
                url = vllm.server_base_url or f"http://{vllm.server_host}:{vllm.server_port}"
                yield ServerEngine(url, eos_ids, self.stop)
            else:
                yield VllmEngine(vllm.llm, eos_ids, self.stop)


@dataclass
class PolicyServer:
    """The same for the asynchronous trainer, whose server has the weights of the latest step."""

    trainer: AsyncGRPOTrainer
    stop: StopStrings | None

    def stream(self, requests: Sequence[Request], sampling: Sampling) -> Stream:
        trainer = self.trainer
        engine = ServerEngine(trainer.args.vllm_server_base_url, trainer.eos_token_ids, self.stop)
        # The server's prefix cache outlives its weights, so each version needs its own.
        engine.cache_salt = f"v{trainer.model_version}"
        if trainer._lora_sync:  # Each version of the adapter is served under a name of its own.
            engine.model = f"{trainer._lora_name}-v{trainer.model_version}"
        return engine.stream(requests, sampling)

    @contextmanager
    def leading(self) -> Iterator[None]:
        yield
        self.follow()

    def follow(self) -> None:
        self.trainer.accelerator.wait_for_everyone()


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
        sequences = arguments["max_num_seqs"] = max(arguments["max_num_seqs"], _MIN_SEQUENCES)
        arguments["max_num_batched_tokens"] = max(arguments["max_num_batched_tokens"], sequences)
        return start_llm(**{**arguments, **options})

    return internals.starting_with(start, on_cpu=on_cpu())


def explaining_server_errors(url: str) -> AbstractContextManager[None]:
    """Turn a failure to reach the vLLM server during generation into an error that names it."""
    ServerEngine(url, [])  # It raises now, where the weight sync would wait for a dead server.
    return naming_the_server(url)


def match_served_names(trainer: GRPOTrainer, options: Mapping[str, object]) -> None:
    """Rename the weights sent to vLLM where it loads a multimodal model, and we its text part."""
    if not trainer.use_vllm:
        return
    config = trainer.model.config
    if config.model_type == "gpt_oss" and trainer.args.device.type == "cpu":
        raise RredcotError(
            "vLLM on a CPU cannot take new weights for gpt-oss. Use rollout=transformers."
        )
    with suppress(OSError, ValueError):  # A server's model need not be on this disk.
        stored = AutoConfig.from_pretrained(
            trainer.model.name_or_path,
            revision=options.get("revision"),
            trust_remote_code=trainer.args.trust_remote_code,
        )
        if config.get_text_config() is config and stored.get_text_config() is not stored:
            internals.name_as_served(trainer.vllm_generation, "model.language_model.")

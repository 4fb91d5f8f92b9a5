"""`rollout=vllm_async`: its checks, its ranks, and the server that it starts."""

import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rredcot.cli.config import Config
from rredcot.errors import RredcotError
from rredcot.grading.rewards import Sum
from rredcot.rollout.backends import VllmAsync
from rredcot.rollout.server import serving
from rredcot.rollout.vllm import ServerEngine, adapt_to_cpu
from rredcot.runs import ranks
from rredcot.training.checks import check_asynchronous

if TYPE_CHECKING:
    from transformers import TrainingArguments

log = logging.getLogger(__name__)


def check(config: Config) -> None:
    """Refuse what the engine cannot do, as far as that needs no torch."""
    method, objective = config.method.for_training(), config.objective
    check_asynchronous(method, config.sampler, Sum.of(config.reward).parts, objective)
    rollout = _rollout(config)
    for key in "engine", "server_gpus", "tensor_parallel", "memory_share":
        if rollout.url and getattr(rollout, key) != getattr(VllmAsync(), key):
            raise RredcotError(
                f"rollout.{key} cannot change the running server at rollout.url. Leave out one."
            )
    engine = rollout.engine
    for key, is_set, instead in (
        ("rollout.engine.host", "host" in engine, "rollout.url for a server of your own"),
        ("rollout.engine.port", "port" in engine, "rollout.url for a server of your own"),
        ("objective.supervised_weight", objective.supervised_weight, "0"),
        ("model.attention", config.model.attention != "sdpa", "sdpa"),
        ("trainer.num_train_epochs", config.trainer["max_steps"] < 0, "trainer.max_steps"),
    ):
        if is_set:
            raise RredcotError(
                f"rollout=vllm_async cannot take this {key}. Use {instead}, or rollout=vllm."
            )


def check_engine(config: Config, args: "TrainingArguments") -> None:
    """Refuse the rest, before the server starts."""
    from rredcot.training.internals import check_attention_kernel

    _engine_arguments(config, args)
    _server_gpus(_rollout(config))
    check_attention_kernel()
    if args.deepspeed_plugin:
        raise RredcotError("rollout=vllm_async cannot take DeepSpeed. Use trainer.fsdp=true.")
    if args.use_cpu and not config.model.lora.rank:
        raise RredcotError(
            "On a CPU, a vLLM server can be sent only an adapter. Add model.lora.rank=16."
        )
    stored = config.model.config()
    if stored.get_text_config() is not stored:
        raise RredcotError(
            f"rollout=vllm_async cannot take the multimodal model {config.model.path}, whose "
            "weights have other names in the server. Use rollout=vllm."
        )


def ranks_to_start(config: Config) -> int:
    """Return how many ranks this process is to start, unless a launcher has started them."""
    if ranks.started_by_slurm() or _launched():
        return 0
    return _rollout(config).split(len(_gpus()))[0]


def gives_way(config: Config) -> bool:
    """Make Slurm's first tasks the ranks. Any other returns True, once the ranks have finished."""
    from rredcot.rollout.slurm import stand_by

    rollout = _rollout(config)
    task, tasks = int(os.environ["SLURM_PROCID"]), int(os.environ["SLURM_NTASKS"])
    trainers, _ = _split_tasks(rollout)
    os.environ[ranks.AMONG_TASKS] = str(trainers)
    if task >= trainers:
        stand_by(_server_gpus(rollout) if task == tasks - 1 else None)
    return task >= trainers


@contextmanager
def served(config: Config, args: "TrainingArguments", folder: Path) -> Iterator[Any]:
    """Have the main rank start the server, and yield the trainer's arguments on all ranks."""
    rollout, engine_args = _rollout(config), _engine_arguments(config, args)
    with ExitStack() as stack:
        url = rollout.url and rollout.url.rstrip("/")
        if url:
            _check_name(url, config.model.locate())
        elif ranks.is_main():
            gpus = _server_gpus(rollout)
            arguments = _server_arguments(config, args.vllm_max_model_length, len(gpus))
            stack.callback(shutil.rmtree, folder / ".vllm_lora", ignore_errors=True)  # TRL's.
            output = folder / "server.log"
            log.info("Starting the vLLM server. Its output goes to %s.", output)
            if ranks.started_by_slurm():
                from rredcot.rollout.slurm import ask_for_server

                url = ask_for_server(arguments, output)
            else:
                url = stack.enter_context(serving(arguments, gpus, output))
        engine_args.vllm_server_base_url = ranks.agree(url, args.ddp_timeout)
        yield engine_args


def _engine_arguments(config: Config, args: "TrainingArguments") -> Any:
    from rredcot.training.arguments import asynchronous_config

    rollout = _rollout(config)
    return asynchronous_config(
        args,
        config.trainer,
        token_budget=config.scorer.token_budget,
        max_staleness=rollout.max_staleness,
        max_concurrent_rollouts=rollout.concurrency,
        score_centering=rollout.score_centering,
        model_init_kwargs=None,  # The trainer is given the model.
    )


def _server_arguments(config: Config, max_length: int, gpus: int) -> dict[str, Any]:
    rollout, model = _rollout(config), config.model
    copies = max(gpus // rollout.tensor_parallel, 1)
    arguments: dict[str, Any] = {
        "model": model.locate(),
        **model.pinned(),
        "trust_remote_code": model.trust_remote_code,
        "max_model_len": max_length,
        "generation_config": "vllm",  # Or the checkpoint's own would cap and penalise.
        "logprobs_mode": "processed_logprobs",
        "tensor_parallel_size": rollout.tensor_parallel,
        "data_parallel_size": copies,
    }
    if gpus:
        arguments["gpu_memory_utilization"] = rollout.memory_share
        arguments["weight_transfer_config"] = {"backend": "nccl"}
    if model.lora.rank and copies == 1:  # An adapter would reach only one of several copies.
        from rredcot.training.internals import served_lora_rank

        arguments["enable_lora"] = True
        arguments["max_lora_rank"] = served_lora_rank(model.lora.rank)
        arguments["max_loras"] = rollout.max_staleness + 2  # Those in use, and the next.
        # A slow rollout's adapter must stay loaded, since TRL deletes its folder.
        arguments["max_cpu_loras"] = max(arguments["max_loras"], 32)
    if model.is_merged:  # Half precision would round its update away.
        arguments["dtype"] = "float32"
    arguments |= rollout.engine
    if not gpus:
        adapt_to_cpu(arguments, model.config())
    return arguments


def _check_name(url: str, model: str) -> None:
    name = ServerEngine(url, []).model
    if name != model:
        raise RredcotError(
            f"The server at {url} holds {name}, and the trainer {model}. Serve that model, with "
            f"--served-model-name {model} if its path differs there."
        )


def _server_gpus(rollout: VllmAsync) -> list[str]:
    """The ranks take the machine's first GPUs, and the server its last."""
    gpus = _gpus()
    if ranks.started_by_slurm():
        _, servers = _split_tasks(rollout)
        if servers and len(gpus) not in (0, _tasks_per_node()):
            raise RredcotError(
                f"A node has {_tasks_per_node()} tasks, and each sees {len(gpus)} GPUs. "
                "rollout=vllm_async needs as many. Set only hydra.launcher.gpus_per_node."
            )
    else:
        _, servers = rollout.split(len(gpus), _launched() or 1)
    return gpus[len(gpus) - servers :]


def _split_tasks(rollout: VllmAsync) -> tuple[int, int]:
    """Each of Slurm's tasks stands for a GPU, also on a machine that has none."""
    nodes = int(os.environ["SLURM_JOB_NUM_NODES"])
    return rollout.split(int(os.environ["SLURM_NTASKS"]), nodes=nodes)


def _tasks_per_node() -> int:
    return int(os.environ["SLURM_NTASKS"]) // int(os.environ["SLURM_JOB_NUM_NODES"])


def _gpus() -> list[str]:
    """Return this machine's GPUs as `CUDA_VISIBLE_DEVICES` names them."""
    import torch

    count, visible = torch.cuda.device_count(), os.getenv("CUDA_VISIBLE_DEVICES")
    return visible.split(",")[:count] if visible else list(map(str, range(count)))


def _launched() -> int | None:
    """Return how many ranks torchrun or Accelerate has started on this machine, if any."""
    return int(os.getenv("LOCAL_WORLD_SIZE", 0)) or None


def _rollout(config: Config) -> VllmAsync:
    assert isinstance(config.rollout, VllmAsync)
    return config.rollout

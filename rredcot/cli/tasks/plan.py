"""`task=plan`: what a training run will need. Training makes the same checks first."""

import logging
import math
import os
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tabulate import tabulate

from rredcot.cli import inputs
from rredcot.cli.config import Config
from rredcot.cli.job import Job
from rredcot.credit.rollout import Rollout
from rredcot.credit.trace import Trace
from rredcot.data.rows import Row
from rredcot.data.sources import Preset
from rredcot.errors import RredcotError
from rredcot.models.chat import Chat
from rredcot.models.model import cpu_has_bfloat16
from rredcot.rollout.backends import Backend, Transformers, Vllm, VllmAsync
from rredcot.runs import ranks
from rredcot.runs.console import say

if TYPE_CHECKING:  # That module imports torch, which a config's errors should not wait for.
    from rredcot.training.plan import Budget, Override, Workload

log = logging.getLogger(__name__)

_GB = 2**30
_ROWS = 2000  # How many rows' prompts are measured.
_TYPICAL_ROW = Row("", "", "123", (" x" * 400,))  # It stands for data that is not at hand.


def check(config: Config) -> None:
    config.model.check()


def run(job: Job) -> None:
    import torch

    from rredcot.training.plan import SPREAD, budget, estimate_hours, suggest_overrides

    config, plan = job.config, job.config.plan
    config.model.check_lora()
    chat = inputs.open_chat(config)
    row, prompt = _TYPICAL_ROW, config.max_prompt_tokens
    sources = [inputs.source_of(own.dataset) for own in config.by_part().values()]
    if any(isinstance(source, Preset) and not source.path for source in sources):
        log.info("The plan waits for no download, so prompts count as max_prompt_tokens long.")
    else:
        rows = inputs.load_rows(config, chat, _ROWS, answers=False).kept
        row, prompt = rows[0], max(len(chat.prompt_ids(each)) for each in rows)

    node = plan.gpus
    if node is None:
        node = torch.cuda.device_count() or int(bool(plan.gpu_gb))
    gpus, servers = plan.nodes * node, 0
    if gpus and isinstance(config.rollout, VllmAsync):
        gpus, servers = config.rollout.split(gpus, nodes=plan.nodes)
    sharded = _is_sharded(config, gpus)
    work = replace(workload(config, prompt, gpus, max(gpus, 1), sharded), server_gpus=servers)
    if plan.gpus is None and torch.cuda.is_available():
        work = replace(work, host_gb=_host_gb() / min(node, gpus))
    found = budget(work)
    overrides, fixed = suggest_overrides(found)
    tokens = _tokens(config, work, chat, row, work.completion)
    mean, hours, compared = min(plan.mean_tokens, work.completion), {}, []
    if gpus:
        typical = _tokens(config, work, chat, row, mean)
        hours = estimate_hours(work, typical, mean, *_schedule(config))
        compared = _compare(config, work, node, typical, mean)
    host, disk = found.host * gpus, _disk_needed(config, sharded)[1] / _GB
    job.folder.begin()
    job.folder.finish(
        {
            "fits": found.fits,
            "peak_gb": found.peak,
            "phases_gb": found.phases,
            "host_gb": host,
            "paged_gb": found.paged,
            "disk_gb": disk,
            "tokens": tokens,
            "overrides": [
                {"override": each.text, "changes_maths": each.changes_maths} for each in overrides
            ],
            "peak_gb_with_overrides": fixed.peak,
            "hours": hours,
            "compared": compared,
            "gpus": gpus,
            "server_gpus": servers,
            "gpu_gb": work.gpu_gb,
            "sharded": sharded,
        }
    )

    table = [
        (phase, found.phases.get(phase), tokens.get(phase), hours.get(phase))
        for phase in found.phases | hours
    ]
    headers = "phase", "most GB a device", "most tokens a step", "hours"
    say(tabulate(table, headers, floatfmt=".2f", intfmt=","))
    say(f"In all, it needs {host:.1f} GB of the host's memory and {disk:.1f} GB of disk.")
    if work.gpu_gb < math.inf:
        say(_verdict(found, overrides, fixed))
    if hours:
        say(
            f"It should take {sum(hours.values()):.1f} hours. This is a roofline that has never "
            "been held against a GPU, so allow a factor of 2. It assumes H100s, vLLM, no tied or "
            "dropped groups, no time lost to sharding, and log-normal lengths with a mean of "
            f"{mean} tokens (plan.mean_tokens) and σ = {SPREAD}."
        )
    if compared:
        say(f"\nThe same estimate on these GPUs, with {work.batch // work.group} prompts a step:")
        say(tabulate(compared, "keys", floatfmt=".2f"))
        say(
            "All but synchronous training change the maths: rollouts come from older weights. A "
            "row is left out if the GPUs that train cannot share a step's rollouts evenly."
        )


def _compare(
    config: Config, work: "Workload", node: int, tokens: dict[str, int], mean: int
) -> list[dict[str, Any]]:
    """Return a row for each way to make the same steps on the same GPUs, `node` in a node."""
    from rredcot.training.plan import budget, estimate_hours

    gpus, server = work.gpus + work.server_gpus, work.server or VllmAsync()
    beside = config.rollout if isinstance(config.rollout, Vllm) else Vllm()

    def row(name: str, overrides: str, servers: int = 0, updates: float = 1) -> dict[str, Any]:
        trainers = gpus - servers
        other = replace(
            work,
            gpus=trainers,
            server_gpus=servers,
            sharded=_is_sharded(config, trainers),
            rollouts=work.batch // trainers,
            updates=updates,
            **_generator(server if servers else beside),
        )
        hours = estimate_hours(other, tokens, mean, *_schedule(config))
        total = sum(hours.values())
        return {
            "training": name,
            "hours": total,
            "idle share": hours["idle"] / (total - hours["evaluation"]) if servers else None,
            "fits": budget(other).fits,
            "overrides": overrides,
        }

    if work.updates != 1 or server.url:  # The overrides below would conflict with the run's own.
        return []
    rows = []
    rollouts, rest = divmod(work.batch, gpus)
    if not rest:  # The trainer's ranks must share a step evenly.
        rows.append(row("synchronous", "rollout=vllm"))
        # TRL's key counts a rank's micro-batches, of which a step may have several.
        accumulation = rollouts // math.gcd(rollouts, config.trainer["per_device_train_batch_size"])
        for updates in 2, 4:
            overrides = f"rollout=vllm trainer.steps_per_generation={updates * accumulation}"
            rows.append(row(f"{updates} updates a generation", overrides, updates=updates))

    splits = {
        servers: row("asynchronous", f"rollout=vllm_async rollout.server_gpus={servers}", servers)
        for servers in range(server.tensor_parallel, min(node + 1, gpus), server.tensor_parallel)
        if work.batch % (gpus - servers) == 0
    }
    # Show the configured split, and the quickest that fits.
    best = sorted(splits, key=lambda each: (not splits[each]["fits"], splits[each]["hours"]))[:1]
    return rows + [splits[each] for each in splits if each in (work.server_gpus, *best)]


def check_disk(config: Config, folder: Path) -> None:
    """Warn if the disk cannot hold the whole run, and raise if it cannot hold one checkpoint."""
    least, whole = _disk_needed(config, ranks.is_sharded(config.trainer))
    used = sum(path.stat().st_size for path in folder.glob("checkpoint-*/**/*") if path.is_file())
    free = shutil.disk_usage(folder).free + used
    message = (
        f"The run will write {whole / _GB:.1f} GB, and {folder} has room for {free / _GB:.1f}. "
        "Make room, or set trainer.save_total_limit=1."
    )
    if free < least:
        raise RredcotError(message)
    if free < whole:
        log.warning(message)


def check_memory(config: Config, prompt: int) -> "tuple[Workload, int] | None":
    """Return the workload for the dry run, and the bytes that its optimiser keeps on the device.

    A run that may not fit the GPU gets a warning, and one that the host cannot hold is refused.
    On a CPU there is a check only against a given `plan.gpu_gb`.
    """
    import torch

    from rredcot.training.plan import budget, suggest_overrides

    gpus = ranks.count() if torch.cuda.is_available() else 0
    if not (gpus or config.plan.gpu_gb):
        return None
    work = workload(config, prompt, gpus, ranks.count(), ranks.is_sharded(config.trainer))
    work = replace(work, host_gb=_host_gb() / int(os.environ.get("LOCAL_WORLD_SIZE", 1)))
    found = budget(work)
    if found.host > work.host_gb:
        raise RredcotError(
            f"Each GPU may move {found.host:.0f} GB to the host, which has {work.host_gb:.0f} GB "
            "for each. Shard the run with trainer.fsdp=true, or train with model.lora.rank=16."
        )
    level = logging.INFO if found.fits else logging.WARNING
    log.log(level, _verdict(found, *suggest_overrides(found)))
    return work, int((found.state - found.pageable) * _GB)


def workload(config: Config, prompt: int, gpus: int, processes: int, sharded: bool) -> "Workload":
    """Return the run's worst step, on GPUs that need not be in this machine."""
    import torch

    from rredcot.training.arguments import check_keys, with_defaults, with_global_batch
    from rredcot.training.plan import Workload

    check_keys(config.trainer)
    given = with_global_batch(config.trainer, config.prompts_per_step, processes)
    args, model = with_defaults(given), config.model
    micro_batch = args["per_device_train_batch_size"]
    rollouts = micro_batch * args["gradient_accumulation_steps"]
    # A rank's rollouts in one generation, which TRL takes from either of two keys.
    generated = (args["generation_batch_size"] or 0) / processes
    generated = generated or micro_batch * (args["steps_per_generation"] or 0) or rollouts

    gpu_gb = 80.0 if gpus else math.inf
    if gpus and torch.cuda.is_available():
        gpu_gb = torch.cuda.get_device_properties(0).total_memory / _GB
    has_bfloat16 = bool(gpus) or cpu_has_bfloat16()
    if model.dtype == "fastest":
        model = replace(model, dtype="bfloat16" if has_bfloat16 else "float32")

    return Workload(
        model=model,
        gpus=gpus,
        gpu_gb=config.plan.gpu_gb or gpu_gb,
        sharded=sharded,
        prompt=prompt,
        completion=args["max_completion_length"],
        rollouts=rollouts,
        micro_batch=micro_batch,
        group=args["num_generations"],
        updates=generated / rollouts,
        budget=config.scorer.token_budget,
        scores=config.method.estimates,
        autocast=bool((given.get("bf16", gpus) and has_bfloat16) or given.get("fp16")),
        checkpointing=args["gradient_checkpointing"] is not False,
        offload=bool((args["gradient_checkpointing_kwargs"] or {}).get("offload")),
        optimiser=args["optim"],
        reference=bool(args["beta"]) and not model.lora.rank,
        eval_length=prompt + config.eval.max_tokens if config.eval else 0,
        **_generator(config.rollout),
    )


def _generator(rollout: Backend) -> dict[str, Any]:
    """Return the fields of a `Workload` that say who generates."""
    fields: dict[str, Any] = {"generator": "server", "server": None}
    if isinstance(rollout, Transformers):
        fields |= {"generator": "transformers", "eval_batch": rollout.batch_size}
    elif isinstance(rollout, Vllm):
        fields |= {
            "generator": "vllm",
            "vllm_share": rollout.share_beside_model,
            "vllm_sleeps": rollout.sleep,
            "tensor_parallel": rollout.tensor_parallel,
        }
    elif isinstance(rollout, VllmAsync):
        fields |= {
            "server": rollout,
            "vllm_share": 0 if rollout.url else rollout.memory_share,
            "tensor_parallel": rollout.tensor_parallel,
        }
    return fields


def _is_sharded(config: Config, gpus: int) -> bool:
    return config.plan.sharded or (gpus > 1 and bool(config.trainer.get("fsdp")))


def _host_gb() -> float:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / _GB


def _disk_needed(config: Config, sharded: bool) -> tuple[int, int]:
    """Return the bytes of the final model with one checkpoint, and with all that are kept."""
    from rredcot.training.arguments import with_defaults
    from rredcot.training.plan import Sizes

    args, sizes = with_defaults(config.trainer), Sizes(config.model)
    final = 4 * sizes.count if config.model.lora.rank else sizes.weights  # LoRA merges in float32.
    saves_none = args["save_strategy"] in ("no", False)
    if saves_none and not config.validation:
        return final, final
    # The weights and Adam's two moments. A moving reference and sharding each add a copy.
    copies = (1 if args["optim"] == "sgd" else 3) + args["sync_ref_model"] + sharded
    checkpoint = copies * sizes.trained

    every = args["save_steps"] or 1
    saves = args["max_steps"] / every if every >= 1 else 1 / every
    limit = args["save_total_limit"] or math.inf
    if args["save_strategy"] == "best":  # The best is kept beside the latest.
        limit = (args["save_total_limit"] or 1) + 1
    elif config.validation:
        limit = 1 if saves_none else limit + 1
    # The oldest is deleted only once the newest is whole.
    kept = math.ceil(min(max(saves, 1), limit + 1))
    return final + checkpoint, final + kept * checkpoint


def _tokens(config: Config, work: "Workload", chat: Chat, row: Row, length: int) -> dict[str, int]:
    """Count a step's tokens on all ranks, if each rollout has this length and no group ties."""
    groups, generated = work.batch // work.group, work.batch * length
    tokens = {"generation": generated, "update": generated + groups * work.prompt}
    if work.scores:  # The estimator is asked what it would score for a trace of that length.
        ids = chat.encode("1")[-1:] * length + chat.encode(f"\n\\boxed{{{row.answer}}}")
        trace = Trace.read(Rollout([0] * work.prompt, ids, row.answer or "0", row.solutions), chat)
        segments = min(getattr(config.segmenter, "max_segments", None) or 40, trace.thinking)
        trace = trace.cut_at([trace.thinking * i // segments for i in range(segments + 1)])
        probes = sum(query.probe.length for query in config.estimator.queries(trace, chat))
        prompt = len(config.estimator.scoring_prompt(trace, chat))
        tokens["credit"] = generated + groups * prompt + work.batch * probes
    return tokens


def _schedule(config: Config) -> tuple[int, list[int]]:
    """Return the number of steps, and of samples in each evaluation.

    A run in epochs counts as 100 steps, and a benchmark with no limit as 200 questions.
    """
    steps, evaluation = config.trainer.get("max_steps", -1), config.eval
    if steps < 1:
        steps = 100
    if not evaluation:
        return steps, []
    full = len(evaluation.benchmarks) * (evaluation.limit or 200) * evaluation.samples
    between = [evaluation.curve or full] * len(evaluation.steps_between(steps))
    if config.validation and not evaluation.every:  # Then it alone is evaluated at each save.
        share = len(config.validation) / len(evaluation.benchmarks)
        saves = replace(evaluation, every=config.trainer.get("save_steps") or 0)
        between = [round(share * full)] * len(saves.steps_between(steps))
    return steps, [full] * (1 + evaluation.before) + between


def _verdict(found: "Budget", overrides: Sequence["Override"], fixed: "Budget") -> str:
    need = f"it takes {found.peak:.1f} GB, of {found.room:.1f} that a device can give"
    if found.paged:
        need += f", and {found.paged:.1f} GB of the optimiser are paged to the host at the peak"
    if found.fits:
        return f"It fits: {need}."
    lines = [f"It does not fit: {need}."]
    if found.vllm:
        lines.append(f"vLLM needs {found.vllm:.1f} GB within rollout.memory_share.")
    for override in overrides:
        note = "changes the maths" if override.changes_maths else "the same maths"
        lines.append(f"  {override.text}  ({note})")
    if fixed.fits:
        lines.append(f"With those overrides it fits, in {fixed.peak:.1f} GB.")
    else:
        lines.append("No overrides are enough. Use more GPUs or host memory, or a smaller model.")
    return "\n".join(lines)

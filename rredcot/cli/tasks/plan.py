"""`task=plan`: what a training run will need. Training makes the same check first."""

import logging
import math
import os
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.table import Table

from rredcot.cli import inputs
from rredcot.cli.config import Config
from rredcot.cli.job import Job
from rredcot.credit.rollout import Rollout
from rredcot.credit.trace import Trace
from rredcot.data.rows import Row
from rredcot.errors import RredcotError
from rredcot.models.chat import Chat
from rredcot.models.precision import cpu_has_bfloat16
from rredcot.rollout.backends import Transformers, Vllm
from rredcot.runs import ranks
from rredcot.runs.console import say

if TYPE_CHECKING:
    from rredcot.training.memory import Workload
    from rredcot.training.plan import Budget, Suggestion

log = logging.getLogger(__name__)

_GB = 2**30
_SOLUTION = " x" * 400  # What stands for one where the data is not at hand.
_ROWS = 2000  # Those whose prompts are measured.


def check(config: Config) -> None:
    config.model.check()


def run(job: Job) -> None:
    import torch

    from rredcot.training.plan import budget, describe_hours, suggest_overrides

    config, plan = job.config, job.config.plan
    gpus = torch.cuda.device_count() or int(bool(plan.gpu_gb)) if plan.gpus is None else plan.gpus
    config.model.check_lora()
    chat, rows = _local_rows(config)
    prompt = max((len(chat.prompt_ids(row)) for row in rows), default=0) if chat else 0
    sharded = plan.sharded or (gpus > 1 and bool(config.trainer.get("fsdp")))
    work = workload(config, prompt or config.max_prompt_tokens, gpus, max(gpus, 1), sharded)
    if plan.gpus is None and torch.cuda.is_available():
        work = replace(work, host_gb=_host_gb() / gpus)
    found = budget(work)
    fixes, fixed = suggest_overrides(found)
    hours = _hours(config, work, chat, rows) if gpus else {}
    summary = {
        "fits": found.fits,
        "peak_gb": found.peak,
        "phases_gb": found.phases,
        "host_gb": found.host * max(gpus, 1),
        "paged_gb": found.paged,
        "disk_gb": disk_needed(config, sharded)[1] / _GB,
        "tokens": _tokens(config, work, chat, rows),
        "overrides": [vars(fix) for fix in fixes],
        "peak_gb_with_overrides": fixed.peak,
        "hours": hours,
        "gpus": gpus,
        "gpu_gb": work.gpu_gb,
        "sharded": sharded,
    }
    job.folder.begin()
    job.folder.finish(summary)
    say(_table(found, summary))
    say(_verdict(found, fixes, fixed))
    if hours:
        say(describe_hours(hours, min(plan.mean_tokens, work.completion)))


def check_disk(config: Config, folder: Path) -> None:
    least, whole = disk_needed(config, ranks.is_sharded(config.trainer))
    used = sum(f.stat().st_size for f in folder.glob("checkpoint-*/**/*") if f.is_file())
    if (free := shutil.disk_usage(folder).free + used) < whole:
        message = (
            f"The run will write {whole / _GB:.1f} GB, and {folder} has room for {free / _GB:.1f}. "
            "Make room, or set trainer.save_total_limit=1."
        )
        if free < least:
            raise RredcotError(message)
        log.warning(message)


def check_memory(config: Config, prompt: int) -> "tuple[Workload, int] | None":
    """Return the workload for the dry run, and the bytes that its optimiser keeps on the device.

    A run that may not fit the GPU gets a warning, and one that the host cannot hold is refused.
    On a CPU there is a check only against a given `plan.gpu_gb`.
    """
    import torch

    if not (torch.cuda.is_available() or config.plan.gpu_gb):
        return None
    from rredcot.training.memory import Unplannable
    from rredcot.training.plan import budget, suggest_overrides

    gpus = ranks.count() if torch.cuda.is_available() else 0
    work = workload(config, prompt, gpus, ranks.count(), ranks.is_sharded(config.trainer))
    ranks_here = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    work = replace(work, host_gb=_host_gb() / ranks_here)
    try:
        found = budget(work)
    except Unplannable as error:
        log.warning("%s", error)
        return work, 0
    if found.overfills_host:
        raise RredcotError(
            f"Each GPU may move {found.host:.0f} GB to the host, which has {work.host_gb:.0f} GB "
            "for each. Shard the run with trainer.fsdp=true, or train with model.lora.rank=16."
        )
    if found.fits:
        log.info("%s", _verdict(found, [], found))
    else:
        log.warning("%s\nThe dry run will tell.", _verdict(found, *suggest_overrides(found)))
    return work, 0 if work.pages else found.state


def _host_gb() -> float:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / _GB


def workload(config: Config, prompt: int, gpus: int, processes: int, sharded: bool) -> "Workload":
    import torch

    from rredcot.training.arguments import check_keys, with_defaults, with_global_batch
    from rredcot.training.memory import Workload

    check_keys(config.trainer)
    given = with_global_batch(config.trainer, config.prompts_per_step, processes)
    args, rollout, evaluation = with_defaults(given), config.rollout, config.eval
    gpu_gb = config.plan.gpu_gb
    if gpu_gb is None and gpus:
        here = torch.cuda.is_available()
        gpu_gb = torch.cuda.get_device_properties(0).total_memory / _GB if here else 80.0
    engine: dict[str, Any] = {"generator": "server"}
    if isinstance(rollout, Transformers):
        batch = rollout.batch_size if evaluation else 0
        engine = {"generator": "transformers", "eval_batch": batch}
    elif isinstance(rollout, Vllm):
        engine = {"generator": "vllm", "vllm_share": rollout.share_beside_model}
        engine |= {"vllm_sleeps": rollout.sleep, "tensor_parallel": rollout.tensor_parallel}
    size = args["per_device_train_batch_size"]
    model, autocast = config.model, given.get("bf16", gpus) and (gpus or cpu_has_bfloat16())
    if model.dtype == "fastest":  # The GPUs that are planned for need not be in this machine.
        model = replace(model, dtype="bfloat16" if gpus or cpu_has_bfloat16() else "float32")
    return Workload(
        model=model,
        gpus=gpus,
        gpu_gb=gpu_gb,
        sharded=sharded,
        prompt=prompt,
        completion=args["max_completion_length"],
        rollouts=size * args["gradient_accumulation_steps"],
        micro_batch=size,
        group=args["num_generations"],
        budget=config.scorer.token_budget,
        scores=config.method.estimates,
        autocast=bool(autocast or given.get("fp16")),
        checkpointing=args["gradient_checkpointing"] is not False,
        offload=bool((args["gradient_checkpointing_kwargs"] or {}).get("offload")),
        optimiser=args["optim"],
        reference=bool(args["beta"]) and not config.model.lora.rank,
        eval_length=prompt + evaluation.max_tokens if evaluation else 0,
        **engine,
    )


def disk_needed(config: Config, sharded: bool) -> tuple[int, int]:
    """Return the bytes of one checkpoint with the final model, and those of the whole run."""
    from rredcot.training.arguments import with_defaults
    from rredcot.training.memory import structure

    args, weights = with_defaults(config.trainer), list(structure(config.model).parameters())
    final = sum(weight.nbytes for weight in weights)
    if config.model.lora.rank:  # It is merged in float32.
        final = 4 * sum(weight.numel() for weight in weights)
    copies = 1 + 2 * (args["optim"] != "sgd") + bool(args["sync_ref_model"])
    copies += sharded  # A sharded run saves the weights twice.
    checkpoint = copies * sum(weight.nbytes for weight in weights if weight.requires_grad)
    every, steps = args["save_steps"], args["max_steps"]
    count = math.ceil(max(steps / every if every >= 1 else 1 / every, 1)) if every else 1
    is_best = args["save_strategy"] == "best"
    if limit := args["save_total_limit"] or int(is_best):
        limit += is_best
        count = min(count, limit + 1)  # The oldest goes only once the newest is whole.
    count *= args["save_strategy"] not in ("no", False)
    return final + min(count, 1) * checkpoint, final + count * checkpoint


def _local_rows(config: Config) -> tuple[Chat | None, Sequence[Row]]:
    """The plan is sharper with the data, but waits for no download."""
    if getattr(config.dataset, "repo", None) and not getattr(config.dataset, "path", None):
        log.info("The data is not at hand, so prompts count as max_prompt_tokens long.")
        return None, []
    chat = inputs.open_chat(config)
    return chat, inputs.load_rows(config, chat, _ROWS, answers=False).kept


def _tokens(
    config: Config, work: "Workload", chat: Chat | None, rows: Sequence[Row]
) -> dict[str, int]:
    """Count the tokens of a step on all ranks, if each rollout is as long as may be and teaches."""
    rollouts = work.rollouts * max(work.gpus, 1)
    generated = rollouts * work.completion
    tokens = {"generation": generated, "update": generated + rollouts // work.group * work.prompt}
    if not work.scores:
        return tokens
    chat = chat or inputs.open_chat(config)
    row = rows[0] if rows else Row("", "", "123", (_SOLUTION,))
    ending = chat.encode(f"\n\\boxed{{{row.answer}}}")
    ids = chat.encode("1")[-1:] * work.completion + ending
    trace = Trace.read(Rollout([0] * work.prompt, ids, row.answer or "0", row.solutions), chat)
    segments = min(getattr(config.segmenter, "max_segments", None) or 40, trace.thinking)
    trace = trace.cut_at([trace.thinking * i // segments for i in range(segments + 1)])
    probes = sum(query.probe.length for query in config.estimator.queries(trace, chat))
    prompts = rollouts // work.group * len(config.estimator.scoring_prompt(trace, chat))
    return tokens | {"credit": generated + prompts + rollouts * probes}


def _hours(
    config: Config, work: "Workload", chat: Chat | None, rows: Sequence[Row]
) -> dict[str, float]:
    """A run in epochs is planned for 100 steps, and a benchmark with no limit for 200 questions."""
    from rredcot.training.plan import estimate_hours

    mean, evaluation = min(config.plan.mean_tokens, work.completion), config.eval
    tokens = _tokens(config, replace(work, completion=mean), chat, rows)
    steps = config.trainer["max_steps"] if config.trainer.get("max_steps", -1) > 0 else 100
    sizes = []
    if evaluation:
        full = len(evaluation.benchmarks) * (evaluation.limit or 200) * evaluation.samples
        sizes = [full] * (1 + evaluation.before)
        sizes += [evaluation.curve or full] * len(evaluation.steps_between(steps))
    return estimate_hours(work, tokens, mean, steps, sizes)


def _table(found: "Budget", summary: dict[str, Any]) -> Table:
    work = found.work
    hardware = f"{work.gpus} × {work.gpu_gb:.0f} GB" if work.gpus else "a CPU"
    table = Table(
        "phase", "GB a device", "tokens a step", title=f"At most, on {hardware}", box=None
    )
    for phase, size in found.phases.items():
        tokens = summary["tokens"].get(phase)
        table.add_row(phase, f"{size:.2f}", f"{tokens:,}" if tokens else "")
    table.add_section()
    table.add_row("host memory, in all", f"{summary['host_gb']:.2f}")
    table.add_row("disk, in all", f"{summary['disk_gb']:.2f}")
    return table


def _verdict(found: "Budget", fixes: Sequence["Suggestion"], fixed: "Budget") -> str:
    if found.work.gpu_gb is None:
        return f"Its tensors take {found.peak:.2f} GB at most."
    need = f"{found.peak:.1f} GB, of {found.room:.1f} that can be used"
    if found.paged:
        need += f", with {found.paged:.1f} GB of the optimiser paged to the host at the peak"
    if found.fits:
        return f"It fits: {need}."
    if found.starves_vllm:
        need += f", and vLLM needs {found.vllm:.1f} GB of its share"
    if found.overfills_host:
        need += f", and {found.host:.0f} GB a GPU on the host, which has {found.work.host_gb:.0f}"
    outcome = "it fits, in" if fixed.fits else "it still does not, at"
    lines = [f"It does not fit: {need}."]
    lines += [f"With these overrides {outcome} {fixed.peak:.1f} GB:"] if fixes else []
    for fix in fixes:
        note = "changes the maths" if fix.changes_maths else "the same maths"
        lines.append(f"  {fix.override}  ({note})")
    return "\n".join(lines if fixed.fits else [*lines, "Use more GPUs, or a smaller model."])

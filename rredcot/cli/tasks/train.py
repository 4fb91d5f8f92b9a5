"""`task=train`: GRPO with redistributed credit."""

import gc
import logging
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from statistics import fmean
from typing import TYPE_CHECKING, Any

from rredcot.cli import inputs
from rredcot.cli.config import Config
from rredcot.cli.job import Job
from rredcot.cli.tasks import plan
from rredcot.credit.reward import Probability
from rredcot.data.rows import Row
from rredcot.errors import RredcotError
from rredcot.evaluation.scores import ungraded_remark
from rredcot.grading.rewards import EnvironmentReward, Sum, Verifier
from rredcot.models.chat import Chat
from rredcot.report.page import write_report
from rredcot.rollout.backends import Transformers, VllmServer
from rredcot.runs import console, ranks
from rredcot.runs.console import say
from rredcot.training import checks
from rredcot.training.checkpoints import last_checkpoint, step_of

if TYPE_CHECKING:
    from transformers import TrainerCallback, TrainingArguments

    from rredcot.training.command_line import CommandLineTrainer
    from rredcot.training.memory import Workload

log = logging.getLogger(__name__)


def check(config: Config) -> None:
    checks.check_reward(config.method, Sum.of(config.reward).parts)
    if config.environment:
        checks.check_estimator_takes_tools(config.method, "the environment")
    if config.trainer.get("sync_ref_model") and (
        config.model.lora.rank or not config.trainer.get("beta")
    ):
        raise RredcotError(
            "trainer.sync_ref_model needs a reference model, and there is none with LoRA or with "
            "trainer.beta=0. Leave it out, or train all weights with a KL term."
        )
    benchmarks = config.eval.benchmarks.values() if config.eval else ()
    inputs.check_sources(config.model, config.dataset, *benchmarks, config.rollout)
    inputs.check_sources(config.estimator, config.judge)
    if config.trainer.get("save_strategy") == "best" and not (config.eval and config.eval.every):
        raise RredcotError(
            "trainer.save_strategy=best goes by held-out accuracy. Add benchmarks, such as "
            "eval=math500, and eval.every=50."
        )
    if config.judge and not config.eval:
        raise RredcotError("The judge has nothing to judge. Add benchmarks, such as eval=math500.")


def run(job: Job) -> None:
    _train(job)
    gc.collect()  # The next job of a sweep needs the memory.


def _train(job: Job) -> None:
    log.info("Importing torch, transformers and TRL.")
    from rredcot.cli.held_out import Evaluator
    from rredcot.cli.recording import Recorder, rewind
    from rredcot.training.arguments import prompts_needed
    from rredcot.training.callbacks import OnTrainBegin, SaveOnSignal
    from rredcot.training.saving import save_final

    config, folder = job.config, job.folder
    args = _arguments(job)
    need, shuffle = prompts_needed(args), args.shuffle_dataset
    questions = inputs.load_questions(config)
    chat = inputs.open_chat(config)
    config.model.check_lora()
    if need:
        stream = inputs.open_stream(config, chat, questions, shuffle=shuffle)
        used, rows = stream.take(need), stream.drawn
    else:  # In a run of epochs, TRL orders the rows.
        answers = inputs.needs_answers(config, config.dataset)
        rows = inputs.load_rows(config, chat, answers=answers, questions=questions)
        used = rows.kept
    distinct = rows.kept[:need]
    folder.check_data(replace(rows, kept=distinct))
    if len(used) * args.num_generations < args.generation_batch_size:
        raise RredcotError(f"{len(used)} rows do not fill a batch. Set trainer.max_steps.")
    inputs.check_rewards(config, distinct, questions, chat)
    if config.objective.supervised_weight:
        checks.check_supervised_solutions(text for row in distinct for text in row.solutions[:1])
    length = inputs.training_length(config, distinct, chat, args.max_completion_length)
    planned = None
    if config.plan.check:
        plan.check_disk(config, folder.path)
        planned = plan.check_memory(config, prompt=length - args.max_completion_length)
    length = max(length, inputs.evaluation_length(config, questions, chat))
    args.vllm_max_model_length = args.vllm_max_model_length or length
    args.shuffle_dataset = shuffle and not need  # A stream is in its order already.
    shared = rows.about["overlap"]
    checkpoint = last_checkpoint(folder.path, ranks.count()) if folder.resumed else None
    if checkpoint and 0 < args.max_steps < step_of(checkpoint):
        raise RredcotError(f"{checkpoint} is beyond trainer.max_steps={args.max_steps}. Raise it.")

    with ExitStack() as stack:
        # A run that is resumed stays as it is until its model and checkpoint have loaded.
        tracker = None if folder.resumed else stack.enter_context(job.tracked())
        log.info("Loading the model.")
        trainer = _trainer(config, args, used, chat)
        # Only a lone process can save its steps when it gives up on a reward.
        term = SaveOnSignal(trainer.ranks.any, trainer.reward_limit if ranks.count() == 1 else None)
        recorder, evaluator = Recorder(job, trainer), Evaluator(job, trainer, questions, chat, term)

        def begin() -> None:
            recorder.tracker = evaluator.tracker = tracker or stack.enter_context(job.tracked())
            if folder.resumed:
                rewind(folder, step_of(checkpoint) if checkpoint else 0)

        dry_runs = [_dry_run(trainer, *planned)] if planned else []
        for callback in *dry_runs, OnTrainBegin(begin), term, recorder, evaluator:
            trainer.add_callback(callback)
        with term:
            trainer.train(resume_from_checkpoint=checkpoint and str(checkpoint))
        if term.stopped:
            say(f"Stopped. To go on, add: resume=true output_dir={folder.path}")
            sys.exit(term.exit_code)
        save_final(trainer, config.model)
        summary = {"steps": trainer.state.global_step, "overlap": shared, **evaluator.conclude()}
        if ranks.is_main():
            write_report(folder.path, config.name or "Training")
        folder.finish(summary | {"kept": len(rows.kept), "dropped": dict(rows.dropped)})
    for when, benchmarks in ("before", "benchmarks_before"), ("after", "benchmarks"):
        if benchmarks in summary:
            accuracy = summary[f"accuracy_{when}"]
            failed = sum(each["timeouts"] + each["errors"] for each in summary[benchmarks].values())
            remarks = _greedy(summary[benchmarks]) + ungraded_remark(failed)
            say(f"Accuracy {when + ':':7} {accuracy:.3f}{remarks}")
    if "best_checkpoint" in summary:
        say(f"The best checkpoint: {folder / summary['best_checkpoint']}")
    say(f"Results: {folder.path} (open report.html)")


def _greedy(benchmarks: dict[str, Any]) -> str:
    found = [each["metrics"].get("greedy") for each in benchmarks.values()]
    return f" (greedy: {fmean(each['mean'] for each in found):.3f})" if all(found) else ""


def _arguments(job: Job) -> "TrainingArguments":
    import torch

    from rredcot.training.arguments import grpo_config, with_global_batch

    config = job.config
    if isinstance(config.rollout, VllmServer) and not torch.cuda.is_available():
        raise RredcotError(
            "Training through a vLLM server needs a GPU, since weights travel over NCCL. "
            "Use rollout=vllm or rollout=transformers."
        )
    args = grpo_config(
        with_global_batch(config.trainer, config.prompts_per_step, ranks.count()),
        sharded=ranks.is_sharded(config.trainer),
        output_dir=str(job.folder.path),
        seed=config.seed,
        loss_type=config.objective.loss_type,
        scale_rewards=config.objective.scale_rewards,
        reward_weights=_rewards(config)[1],
        chat_template_kwargs=config.model.template_kwargs,
        model_init_kwargs=config.model.pinned() or None,  # For the reference model.
        trust_remote_code=config.model.trust_remote_code,
        **config.rollout.trainer_args(),
    )
    checks.check_arguments(config.method, args, {})
    if config.environment:
        checks.check_tool_loop(args, ranks.is_sharded(config.trainer))
    return args


def _dry_run(trainer: "CommandLineTrainer", work: "Workload", state: int) -> "TrainerCallback":
    from rredcot.models.attention import why_unpackable
    from rredcot.training.command_line import DryRun
    from rredcot.training.memory import worst_pass

    samples, _ = worst_pass(work, packs=not why_unpackable(trainer.model))
    return DryRun(trainer, samples, state)


def _rewards(config: Config) -> tuple[list[Any], list[float]]:
    """Return the functions and their weights, without the environment's, which TRL adds."""
    reward = Sum.of(config.reward)
    if all(isinstance(part, Probability) for part in reward.parts):
        accuracy = Verifier(verifier=config.verifier)  # With a weight of 0 it only logs.
        return [*reward.parts, accuracy], [*reward.weights, 0.0]
    listed = [i for i, part in enumerate(reward.parts) if not isinstance(part, EnvironmentReward)]
    return [reward.parts[i] for i in listed], [reward.weights[i] for i in listed]


def _tools(config: Config, rows: Sequence[Row], chat: Chat) -> dict[str, Any]:
    """Return the trainer's arguments for the environment."""
    from rredcot.training.dataset import ROW_INDEX

    if config.environment is None:
        return {}
    os.environ.setdefault("TRL_EXPERIMENTAL_SILENCE", "1")  # The warning is for TRL's own users.
    factory = config.environment.factory(lambda example: rows[example[ROW_INDEX]], chat)
    return {
        "tools": list(config.environment.functions),
        "environment_factory": factory,
        "tool_timeout": config.environment.timeout,
    }


def _trainer(
    config: Config, args: "TrainingArguments", rows: Sequence[Row], chat: Chat
) -> "CommandLineTrainer":
    from transformers import PrinterCallback, ProgressCallback

    from rredcot.training.callbacks import Progress
    from rredcot.training.command_line import CommandLineTrainer
    from rredcot.training.dataset import OwnColumns, as_dataset

    trainer = CommandLineTrainer(
        config.model.load(place=False),
        _rewards(config)[0],
        args,
        as_dataset(rows, chat),
        processing_class=chat.tokenizer,
        peft_config=config.model.lora.peft_config(**config.model.pinned()),
        method=config.method,
        cues=chat.cues,
        verifier=config.verifier,
        solution_column="solutions",
        vllm_kwargs=config.model.pinned() | getattr(config.rollout, "engine", {}),
        reward_timeout=config.reward_timeout,
        keep_dtype=True,  # model.dtype has chosen it.
        supervised_weight=config.objective.supervised_weight,
        supervised_decay_steps=config.objective.supervised_decay_steps,
        supervised_tokenwise=config.objective.supervised_tokenwise,
        **_tools(config, rows, chat),
    )
    reward = Sum.of(config.reward)
    for part, weight in zip(reward.parts, reward.weights, strict=True):
        if isinstance(part, EnvironmentReward):
            trainer.reward_weights[-1] = weight
    is_own_verifier = not type(config.verifier).__module__.startswith("rredcot.")
    trainer.rows = rows
    trainer.own_columns = OwnColumns(rows if any(reward.is_own) or is_own_verifier else [])
    if isinstance(config.rollout, Transformers):
        trainer.engine.batch_size = config.rollout.batch_size
    trainer.remove_callback(PrinterCallback)
    trainer.remove_callback(ProgressCallback)
    if console.is_terminal() and not config.trainer.get("disable_tqdm"):
        trainer.add_callback(Progress())
    return trainer

"""`task=train`: GRPO with redistributed credit.

A config is checked without torch, so what needs it is imported only once the run starts.
"""

import gc
import logging
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from rredcot.cli import asynchronous, inputs, verdicts
from rredcot.cli.config import Config
from rredcot.cli.job import Job
from rredcot.cli.tasks import plan
from rredcot.cli.tasks.eval import judge_again
from rredcot.credit.reward import Probability
from rredcot.data.mixture import Mixture
from rredcot.data.rows import Row
from rredcot.errors import RredcotError
from rredcot.evaluation.scores import ungraded_remark
from rredcot.grading.rewards import EnvironmentReward, Sum, Verifier, judge_of
from rredcot.models.chat import Chat
from rredcot.report.page import write_report
from rredcot.rollout.backends import Transformers, VllmAsync, VllmServer
from rredcot.runs import ranks
from rredcot.runs.console import say
from rredcot.training import checks
from rredcot.training.checkpoints import last_checkpoint, step_of

if TYPE_CHECKING:
    from transformers import TrainingArguments

    from rredcot.training.command_line import OnCommandLine

log = logging.getLogger(__name__)


def check(config: Config) -> None:
    checks.check_reward(config.method, Sum.of(config.reward).parts)
    if isinstance(config.rollout, VllmAsync):
        asynchronous.check(config)
    if config.estimator.generates:
        verdicts.check_continuations(config, "estimator=mc", "another estimator")
    if config.environment:
        checks.check_estimator_takes_tools(config.method, "the environment")
        checks.check_sampler(config.sampler, ["tools (an environment)"])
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
    has_candidates = config.validation or (config.eval and config.eval.every)
    if config.trainer.get("save_strategy") == "best" and not has_candidates:
        raise RredcotError(
            "trainer.save_strategy=best goes by held-out accuracy. Add dataset.validation=0.05, or "
            "benchmarks and eval.every=50."
        )
    if config.judge and not config.eval:
        raise RredcotError("The judge has nothing to judge. Add benchmarks, such as eval=math500.")


def run(job: Job) -> None:
    if job.folder.is_finished():
        if job.config.judge and ranks.is_main():
            judge_again(job)
        say(f"This run is finished already. Results: {job.folder.path}")
        return
    log.info("Importing torch, transformers and TRL.")
    summary = _train(job)
    gc.collect()  # The next job of a sweep needs the memory.
    for when, benchmarks in ("before", "benchmarks_before"), ("after", "benchmarks"):
        if benchmarks in summary:
            failed = sum(each["timeouts"] + each["errors"] for each in summary[benchmarks].values())
            say(f"Accuracy {when}: {summary[f'accuracy_{when}']:.3f}{ungraded_remark(failed)}")
    if summary.get("got_worse"):
        log.warning("The run got worse: its last step scores below the starting model.")
    if summary.get("best_step") == 0:
        say("No checkpoint is as good as the starting model, so the best step is 0.")
    elif "best_step" in summary:
        say(f"The best checkpoint: {job.folder / summary['best_checkpoint']}")
    say(f"Results: {job.folder.path} (open report.html)")


def _train(job: Job) -> dict[str, Any]:
    """Check all that can be checked, load the model, train it, and return the run's summary."""
    from rredcot.cli.held_out import HeldOutEvaluation
    from rredcot.cli.recording import Recorder
    from rredcot.training.arguments import prompts_needed
    from rredcot.training.callbacks import SaveOnSignal
    from rredcot.training.command_line import DryRun

    config, folder, args = job.config, job.folder, _arguments(job)
    is_async = isinstance(config.rollout, VllmAsync)
    chat = inputs.open_chat(config)
    questions = inputs.load_questions(config, chat)
    config.model.check_lora()

    need = prompts_needed(args)
    if need:
        need *= config.sampler.oversampling
        if is_async:  # Generation runs ahead, and some groups come too late.
            need *= 2
        stream = inputs.open_stream(config, chat, questions, shuffle=args.shuffle_dataset)
        used, rows = stream.take(need), stream.drawn
        args.shuffle_dataset = False  # A stream is in its order already.
    else:  # In a run of epochs, TRL orders the rows.
        rows = inputs.load_rows(config, chat, questions=questions)
        used = config.dataset.epoch(rows.kept) if isinstance(config.dataset, Mixture) else rows.kept
    distinct = list({id(row): row for row in used}.values())  # A row that repeats is one object.
    folder.check_data(replace(rows, kept=distinct), inputs.validation_rows(config))
    if len(used) * args.num_generations < args.generation_batch_size:
        raise RredcotError(f"{len(used)} rows do not fill a batch. Set trainer.max_steps.")
    inputs.check_rewards(config, distinct, questions, chat)
    if config.sampler.prefix:
        checks.check_rows_for_prefix(distinct)
    if config.objective.supervised_weight:
        checks.check_supervised_solutions(text for row in distinct for text in row.solutions[:1])

    length = inputs.training_length(config, distinct, chat, args.max_completion_length)
    planned = None
    if config.plan.check:
        plan.check_disk(config, folder.path)
        planned = plan.check_memory(config, prompt=length - args.max_completion_length)
    length = max(length, inputs.evaluation_length(config, questions, chat))
    args.vllm_max_model_length = args.vllm_max_model_length or length
    checkpoint = last_checkpoint(folder.path, ranks.count()) if folder.resumed else None
    if checkpoint and 0 < args.max_steps < step_of(checkpoint):
        raise RredcotError(f"{checkpoint} is beyond trainer.max_steps={args.max_steps}. Raise it.")

    with ExitStack() as stack:
        # A run that is resumed stays as it is until its model and checkpoint have loaded.
        tracker = None if folder.resumed else stack.enter_context(job.tracked())

        def begin() -> Any:
            evaluator.tracker = tracker or stack.enter_context(job.tracked())
            return evaluator.tracker

        if is_async:
            args = stack.enter_context(asynchronous.served(config, args, folder.path))
        log.info("Loading the model.")
        trainer = _trainer(config, args, used, chat)
        signals = SaveOnSignal(trainer.ranks.any)
        if is_async:
            trainer.is_interrupted = lambda: signals.received
        elif ranks.count() == 1:  # Only a lone process can save when it gives up on a reward.
            signals.reward_limit = trainer.reward_limit
        if planned and not is_async:
            trainer.add_callback(DryRun(trainer, *planned))
        evaluator = HeldOutEvaluation(job, trainer, questions, chat, signals)
        for callback in signals, Recorder(job, trainer, begin), evaluator:
            trainer.add_callback(callback)
        with signals.listening():
            trainer.train(resume_from_checkpoint=checkpoint and str(checkpoint))
        if signals.stopped:
            say(f"Stopped. To go on, add: resume=true output_dir={folder.path}")
            sys.exit(128 + (signals.received or signal.SIGTERM))

        trainer.save_final()
        summary = {
            "steps": trainer.state.global_step,
            "overlap": rows.about["overlap"],
            **evaluator.conclude(),
            "kept": len(rows.kept),
            "dropped": dict(rows.dropped),
        }
        if ranks.is_main():
            write_report(folder.path, config.name or "Training")
        folder.finish(summary)
    return summary


def _arguments(job: Job) -> "TrainingArguments":
    import torch

    from rredcot.training.arguments import check_keys, grpo_config, with_global_batch

    config, sharded = job.config, ranks.is_sharded(job.config.trainer)
    check_keys(config.trainer)
    args = grpo_config(
        with_global_batch(config.trainer, config.prompts_per_step, ranks.count()),
        sharded,
        output_dir=str(job.folder.path),
        seed=config.seed,
        loss_type=config.objective.loss_type,
        scale_rewards=config.objective.scale_rewards,
        chat_template_kwargs=config.model.template_kwargs,
        model_init_kwargs=config.model.pinned() or None,  # For the reference model.
        trust_remote_code=config.model.trust_remote_code,
        **config.rollout.trainer_args(),
    )
    if isinstance(config.rollout, VllmServer) and args.use_cpu:
        raise RredcotError(
            "Training through a vLLM server needs a GPU, since weights travel over NCCL. "
            "Use rollout=vllm or rollout=transformers."
        )
    if isinstance(config.rollout, VllmAsync):
        asynchronous.check_engine(config, args)
        return args
    if ranks.count() == 1 and (gpus := torch.cuda.device_count()) > 1:
        log.warning("Using 1 of %d GPUs. To use all, start with `accelerate launch`.", gpus)
    checks.check_arguments(config.method, args)
    if config.environment and sharded:
        checks.check_sharded_tool_loop(args)
    return args


def _trainer(
    config: Config, args: "TrainingArguments", rows: Sequence[Row], chat: Chat
) -> "OnCommandLine":
    from rredcot.training.command_line import AsyncCommandLineTrainer, CommandLineTrainer
    from rredcot.training.dataset import ROW_INDEX

    reward, objective, environment = Sum.of(config.reward), config.objective, config.environment
    is_own_verifier = not type(config.verifier).__module__.startswith("rredcot.")
    is_right = verdicts.in_training(config, chat)
    options: dict[str, Any] = {
        "passes_columns": any(reward.is_own) or is_own_verifier or is_right is not None,
        "is_right": is_right,
        "parts": list(config.dataset.shares) if isinstance(config.dataset, Mixture) else [],
        "args": args,
        "method": config.method,
        "sampler": config.sampler,
        "verifier": config.verifier,
        "reward_timeout": config.reward_timeout,
    }
    if environment:
        os.environ.setdefault("TRL_EXPERIMENTAL_SILENCE", "1")  # It warns TRL's own users.
        options |= {
            "tools": list(environment.functions),
            "environment_factory": environment.factory(lambda row: rows[row[ROW_INDEX]], chat),
            "tool_timeout": environment.timeout,
        }
    if isinstance(config.rollout, VllmAsync):
        args.reward_weights = reward.weights
        return AsyncCommandLineTrainer(
            config.model, rows, chat, reward_funcs=reward.parts, **options
        )

    weighted = list(zip(reward.parts, reward.weights, strict=True))
    if all(isinstance(part, Probability) for part in reward.parts):
        judge = judge_of(config.dataset, Verifier(verifier=config.verifier))
        weighted.append((judge, 0))  # It only logs the accuracy.
    # TRL itself adds the environment's reward, as the last one.
    listed = [pair for pair in weighted if not isinstance(pair[0], EnvironmentReward)]
    args.reward_weights = [weight for _, weight in listed]
    trainer = CommandLineTrainer(
        config.model,
        rows,
        chat,
        reward_funcs=[part for part, _ in listed],
        vllm_kwargs=config.model.pinned() | getattr(config.rollout, "engine", {}),
        supervised_weight=objective.supervised_weight,
        supervised_decay_steps=objective.supervised_decay_steps,
        supervised_tokenwise=objective.supervised_tokenwise,
        **options,
    )
    for part, weight in weighted:
        if isinstance(part, EnvironmentReward):
            trainer.reward_weights[-1] = weight
    if isinstance(config.rollout, Transformers):
        trainer.engine.batch_size = config.rollout.batch_size
    return trainer

"""`task=eval`: sample, grade and score a model on benchmarks."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from rredcot.cli import inputs
from rredcot.cli.config import Config
from rredcot.cli.job import Job
from rredcot.data.rows import Row
from rredcot.environments.episodes import Episode
from rredcot.errors import RredcotError
from rredcot.evaluation.evaluate import Rate, evaluate
from rredcot.evaluation.judge import Judged, judged_json, judged_metrics
from rredcot.evaluation.scores import Scores, as_json, as_metrics, from_json
from rredcot.files import read_json, read_jsonl, write_json, write_text
from rredcot.grading.calling import RewardLimit
from rredcot.grading.rewards import Sum
from rredcot.models.chat import Chat
from rredcot.models.thinking import standard
from rredcot.report.runs import overlap_notes
from rredcot.report.scores import markdown_table, terminal_table
from rredcot.runs.console import say
from rredcot.runs.loggers import Tracker
from rredcot.runs.provenance import hardware


def check(config: Config) -> None:
    if config.eval is None:
        raise RredcotError("task=eval needs benchmarks. Choose some, such as eval=math500.")
    benchmarks = config.eval.benchmarks.values()
    inputs.check_sources(config.model, config.rollout, *benchmarks, config.judge)


def run(job: Job) -> None:
    job.folder.check_weights(job.config.model.weights_digest())
    questions = inputs.load_questions(job.config)
    with job.config.model.merged_for_now() as model:
        _evaluate(replace(job, config=replace(job.config, model=model)), questions)


def rater(config: Config, chat: Chat) -> Rate:
    """Return what calls the reward on one sample, with the arguments that it gets in training."""
    from rredcot.training.dataset import as_arguments

    reward, limit = Sum.of(config.reward), RewardLimit(config.reward_timeout)

    def rate(row: Row, episode: Episode) -> float | None:
        with limit.watching(reward.parts):
            return reward(**as_arguments(row, chat, episode, extra=True))[0]

    return rate


def _evaluate(job: Job, questions: inputs.Questions) -> None:
    config, folder = job.config, job.folder
    assert config.eval is not None
    chat = inputs.open_chat(config)
    inputs.check_rewards(config, [], questions, chat)
    length = inputs.evaluation_length(config, questions, chat)
    engine = config.rollout.open(config.model, chat, length, config.model.load)
    with job.tracked() as tracker:
        path = folder / "samples.jsonl"
        scores = evaluate(
            config.eval,
            questions,
            engine,
            chat,
            seed=config.seed,
            samples_path=path,
            rate=rater(config, chat),
            verifier=config.verifier,
            environment=config.environment,
        )
        tracker.log({"step": 0, **as_metrics(scores)})
        folder.finish(conclude(job, scores, chat, tracker, "samples.jsonl"))
    say(f"Results: {folder.path}")


def conclude(
    job: Job, scores: Mapping[str, Scores], chat: Chat, tracker: Tracker, samples: str
) -> dict[str, Any]:
    """Judge the final samples if asked to, show the table, and return the summary's part."""
    summary: dict[str, Any] = {"samples": samples, "benchmarks": as_json(scores)}
    judged = judge(job, chat, samples, "verdicts.jsonl")
    if judged:
        summary |= {"verdicts": "verdicts.jsonl", "judge": judged_json(judged)}
        tracker.log(judged_metrics(judged))
    used = hardware(getattr(job.config.rollout, "tensor_parallel", 1))
    caption: dict[str, Any] = {"seed": job.config.seed, "hardware": used, "judged": judged}
    caption["notes"] = overlap_notes(job.folder.path)
    write_text(job.folder / "scores.md", markdown_table(scores, **caption))
    say(terminal_table(scores, **caption))
    return summary | {"accuracy": mean_accuracy(scores), "hardware": used}


def judge_again(job: Job) -> None:
    """Ask for the votes that a finished training run lacks, as after a call that failed."""
    summary, chat = read_json(job.folder / "summary.json"), inputs.open_chat(job.config)
    job.folder.open_log()
    if summary.get("samples_before"):
        judge(job, chat, summary["samples_before"], "verdicts_before.jsonl")
        summary["verdicts_before"] = "verdicts_before.jsonl"
    scores = from_json(summary["benchmarks"])
    judged = conclude(job, scores, chat, Tracker(), summary["samples"])
    write_json(job.folder / "summary.json", summary | {k: judged[k] for k in ("verdicts", "judge")})


def judge(job: Job, chat: Chat, samples: str, verdicts: str) -> dict[str, Judged]:
    if job.config.judge is None:
        return {}
    return job.config.judge.judge(
        [
            s | {"completion": standard(s["completion"], chat.tags)}
            for s in read_jsonl(job.folder / samples)
        ],
        seed=job.config.seed,
        verdicts_path=job.folder / verdicts,
        thinking_open=chat.thinking_open,
    )


def mean_accuracy(scores: Mapping[str, Scores]) -> float:
    """Return avg@k, averaged over the benchmarks."""
    return sum(result.accuracy.mean for result in scores.values()) / len(scores)

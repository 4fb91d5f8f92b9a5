"""`task=eval`: sample, grade and score a model on benchmarks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

from rredcot.cli import inputs
from rredcot.cli.config import Config
from rredcot.cli.job import Job
from rredcot.data.rows import Row
from rredcot.environments.episodes import Episode
from rredcot.errors import RredcotError
from rredcot.evaluation.evaluate import Evaluation, Evaluator, Rate
from rredcot.evaluation.judge import Judged, judged_metrics
from rredcot.evaluation.scores import Scores, as_json, as_metrics, from_json
from rredcot.files import read_json, read_jsonl, write_json
from rredcot.grading.calling import Reward, RewardLimit
from rredcot.grading.rewards import Sum
from rredcot.models.chat import Chat
from rredcot.models.thinking import standard
from rredcot.report.runs import overlap_notes
from rredcot.rollout.engine import Engine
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
        config = replace(job.config, model=model)
        assert config.eval is not None
        chat = inputs.open_chat(config)
        inputs.check_rewards(config, [], questions, chat)
        length = inputs.evaluation_length(config, questions, chat)
        evaluator = evaluator_of(config, config.rollout.open(model, chat, length, model.load), chat)
        with replace(job, config=config).tracked() as tracker:
            path = job.folder / "samples.jsonl"
            scores = evaluator.evaluate(config.eval, questions, config.seed, path)
            tracker.log({"step": 0, **as_metrics(scores)})
            job.folder.finish(conclude(job, scores, chat, tracker, path.name))
    say(f"Results: {job.folder.path}")


def evaluator_of(config: Config, engine: Engine, chat: Chat) -> Evaluator:
    def rate_of(evaluation: Evaluation, name: str, rows: Sequence[Row]) -> Rate | None:
        reward = evaluation.reward_for(name, rows, config.chosen_reward, config.verifier)
        return rater(config, chat, reward) if reward else None

    return Evaluator(engine, chat, config.verifier, environment=config.environment, rate_of=rate_of)


def rater(config: Config, chat: Chat, other: Reward | None = None) -> Rate:
    """Return what calls the run's reward, or an `other`, on one sample, as training would."""
    from rredcot.training.dataset import as_arguments

    reward, limit = Sum.of(other or config.reward), RewardLimit(config.reward_timeout)

    def rate(row: Row, episode: Episode) -> float | None:
        with limit.watching(reward.parts):
            return reward(**as_arguments(row, chat, episode, extra=True))[0]

    return rate


def conclude(
    job: Job, scores: Mapping[str, Scores], chat: Chat, tracker: Tracker, samples: str
) -> dict[str, Any]:
    """Judge the final samples if asked to, show the table, and return the summary's part."""
    from rredcot.report.tables import write_evaluation

    used = hardware(getattr(job.config.rollout, "tensor_parallel", 1))
    summary = {
        "samples": samples,
        "benchmarks": as_json(scores),
        "accuracy": mean_accuracy(scores),
        "hardware": used,
    }
    if judged := judge(job, chat, samples, "verdicts.jsonl"):
        summary |= {"verdicts": "verdicts.jsonl", "judge": as_json(judged)}
        tracker.log(judged_metrics(judged))
    notes = overlap_notes(job.folder.path)
    notes.append(f"95% intervals over questions. Seed {job.config.seed}. Hardware: {used}.")
    say(write_evaluation(job.folder / "scores.md", scores, judged, " ".join(notes)))
    return summary


def judge_again(job: Job) -> None:
    """Ask for the votes that a finished run lacks, as after a call that failed."""
    summary, chat = read_json(job.folder / "summary.json"), inputs.open_chat(job.config)
    job.folder.open_log()
    scores = {name: from_json(stored) for name, stored in summary["benchmarks"].items()}
    concluded = conclude(job, scores, chat, Tracker(), summary["samples"])
    summary |= {key: concluded[key] for key in ("verdicts", "judge")}
    write_json(job.folder / "summary.json", summary | judge_start(job, chat, summary))


def judge_start(job: Job, chat: Chat, summary: Mapping[str, Any]) -> dict[str, str]:
    """Judge the samples from before training, if there are any, and return the summary's part."""
    samples, verdicts = summary.get("samples_before"), "verdicts_before.jsonl"
    return {"verdicts_before": verdicts} if samples and judge(job, chat, samples, verdicts) else {}


def judge(job: Job, chat: Chat, samples: str, verdicts: str) -> dict[str, Judged]:
    if job.config.judge is None:
        return {}
    records = read_jsonl(job.folder / samples)
    for record in records:
        record["completion"] = standard(record["completion"], chat.tags)
    return job.config.judge.judge(
        records,
        seed=job.config.seed,
        verdicts_path=job.folder / verdicts,
        thinking_open=chat.thinking_open,
    )


def mean_accuracy(scores: Mapping[str, Scores]) -> float:
    """Return avg@k, averaged over the benchmarks."""
    return fmean(result.accuracy.mean for result in scores.values())

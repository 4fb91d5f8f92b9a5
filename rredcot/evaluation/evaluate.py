"""Generate, grade and save the samples that a file still lacks, then score them all."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import field
from pathlib import Path
from typing import Annotated

from pydantic import Field
from tqdm import tqdm

from rredcot.data.rows import Row, Source
from rredcot.errors import RredcotError
from rredcot.evaluation.samples import Key, Sample, read_samples, stable_seed
from rredcot.evaluation.scores import Scores, score
from rredcot.files import append_jsonl
from rredcot.grading.grader import shared_grader
from rredcot.models.chat import Chat
from rredcot.rollout.engine import Engine, Request, Sampling
from rredcot.settings import Count, Positive, settings

log = logging.getLogger(__name__)


@settings
class Evaluation:
    """What the `eval` group points at. `every` is in training steps; 0 is only before and after."""

    benchmarks: dict[str, Source]
    limit: Count | None = None
    samples: Count = 1
    k: list[Count] | None = None
    max_tokens: Count
    sampling: Sampling = field(default_factory=Sampling)
    every: Annotated[int, Field(ge=0)] = 0
    grading_timeout: Positive = 5.0

    def __post_init__(self) -> None:
        if not self.benchmarks:
            raise RredcotError("eval.benchmarks is empty. Choose some, such as eval=math500.")
        if (k := max(self.ks, default=1)) > self.samples:
            raise RredcotError(
                f"pass@{k} and maj@{k} need {k} samples a question, but eval.samples is "
                f"{self.samples}. Raise eval.samples or lower eval.k."
            )

    @property
    def ks(self) -> list[int]:
        return sorted({1, self.samples} if self.k is None else set(self.k))


def evaluate(
    evaluation: Evaluation,
    questions: Mapping[str, Sequence[Row]],
    engine: Engine,
    chat: Chat,
    *,
    seed: int,
    samples_path: Path,
    progress: bool = True,
) -> dict[str, Scores]:
    """Score the model in `engine` on each benchmark, going on from what `samples_path` holds."""
    plan = _plan(questions, evaluation.samples)
    done = _saved(samples_path, plan, seed)
    if done:
        log.info("Found %d of %d samples in %s.", len(done), len(plan), samples_path)
    if missing := {key: row for key, row in plan.items() if key not in done}:
        samples_path.parent.mkdir(parents=True, exist_ok=True)
        for sample in tqdm(
            _generate(evaluation, missing, engine, chat, seed),
            desc="Evaluating",
            unit="sample",
            initial=len(done),
            total=len(plan),
            leave=False,
            disable=None if progress else True,
        ):
            append_jsonl(samples_path, [vars(sample)])
            done[sample.key] = sample

    same = shared_grader(evaluation.grading_timeout).equivalent
    indices = range(evaluation.samples)
    return {
        name: score([[done[name, row.id, i] for i in indices] for row in rows], evaluation.ks, same)
        for name, rows in questions.items()
    }


def _plan(questions: Mapping[str, Sequence[Row]], samples: int) -> dict[Key, Row]:
    for name, rows in questions.items():
        if not rows:
            raise RredcotError(
                f"Benchmark '{name}' has no usable question. See why with task=data."
            )
        commonest, count = Counter(row.id for row in rows).most_common(1)[0]
        if count > 1:
            raise RredcotError(
                f"Benchmark '{name}' has {count} questions with the id '{commonest}'. "
                "Give each its own id."
            )
    return {
        (name, row.id, index): row
        for name, rows in questions.items()
        for row in rows
        for index in range(samples)
    }


def _saved(path: Path, plan: Mapping[Key, Row], seed: int) -> dict[Key, Sample]:
    """Return the samples in `path`, having checked that they belong to this evaluation."""
    saved = {sample.key: sample for sample in read_samples(path)}
    for key, sample in saved.items():
        if key not in plan:
            cause = "is not part of this evaluation"
        elif (sample.problem, sample.answer) != (plan[key].problem, plan[key].answer):
            cause = "has another problem or answer"
        elif sample.seed != stable_seed(seed, *key):
            cause = "was drawn with another seed"
        else:
            continue
        raise RredcotError(
            f"In {path}, sample {sample.sample} of question '{sample.id}' of {sample.benchmark} "
            f"{cause}. Resume with the first run's settings and data, or use a new output_dir."
        )
    return saved


def _generate(
    evaluation: Evaluation, missing: Mapping[Key, Row], engine: Engine, chat: Chat, seed: int
) -> Iterator[Sample]:
    grader = shared_grader(evaluation.grading_timeout)
    problems = {row.problem for row in missing.values()}
    prompts = {problem: chat.prompt_ids(problem) for problem in problems}
    keys = list(missing)
    requests = [
        Request(prompts[row.problem], evaluation.max_tokens, stable_seed(seed, *key))
        for key, row in missing.items()
    ]
    for index, completion in engine.stream(requests, evaluation.sampling):
        row, text = missing[keys[index]], chat.decode(completion.ids)
        verdict = grader.grade(text, row.answer, thinking_open=chat.thinking_open)
        yield Sample(
            *keys[index],
            problem=row.problem,
            answer=row.answer,
            completion=text,
            extracted=verdict.extracted,
            correct=verdict.correct,
            status=verdict.status,
            truncated=completion.truncated,
            length=len(completion.ids),
            seed=requests[index].seed,
        )

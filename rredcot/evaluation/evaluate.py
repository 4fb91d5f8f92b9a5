"""Generate, grade and save the samples that a file still lacks, then score them all."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import field, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field
from tqdm import tqdm

from rredcot.data.rows import Row, Source
from rredcot.errors import RredcotError
from rredcot.evaluation.samples import Key, Sample, read_samples, stable_seed
from rredcot.evaluation.scores import Scores, score
from rredcot.files import append_jsonl
from rredcot.grading.extract import Extraction
from rredcot.grading.grader import Verdict, shared_grader
from rredcot.grading.references import grade_any
from rredcot.models.chat import Chat
from rredcot.rollout.engine import Engine, Request, Sampling
from rredcot.settings import Count, Positive, settings

log = logging.getLogger(__name__)

GREEDY_SAMPLES = "greedy.jsonl"

# The user's reward for a row, given a completion's text and ids.
Rate = Callable[[Row, str, list[int]], float | None]


@settings
class Evaluation:
    """What the `eval` group points at. `every` is in training steps; 0 is only before and after."""

    benchmarks: dict[str, Source]
    limit: Count | None = None
    samples: Count = 1
    k: list[Count] | None = None
    max_tokens: Count
    sampling: Sampling = field(default_factory=Sampling)
    greedy: bool = False
    before: bool = True
    every: Annotated[int, Field(ge=0)] = 0
    grading_timeout: Positive = 5.0
    extraction: Extraction = "strict"
    by: Literal["auto", "reward"] = "auto"
    pass_reward: float = 1.0

    def __post_init__(self) -> None:
        if not self.benchmarks:
            raise RredcotError("eval.benchmarks is empty. Choose some, such as eval=math500.")
        if (k := max(self.ks, default=1)) > self.samples:
            raise RredcotError(
                f"pass@{k} and maj@{k} need {k} samples a question, but eval.samples is "
                f"{self.samples}. Raise eval.samples or lower eval.k."
            )

    def by_reward(self, rows: Sequence[Row]) -> bool:
        return self.by == "reward" or not all(row.answer for row in rows)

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
    rate: Rate | None = None,
) -> dict[str, Scores]:
    """Score the model in `engine` on each benchmark, going on from what `samples_path` holds."""
    scored = partial(_scored, questions, engine, chat, seed, progress, rate)
    scores = scored(evaluation, samples_path)
    if evaluation.greedy:
        once = replace(evaluation, samples=1, k=None, sampling=Sampling(temperature=0))
        for name, greedy in scored(once, samples_path.with_name(GREEDY_SAMPLES)).items():
            scores[name].metrics["greedy"] = greedy.accuracy
    return scores


def _scored(
    questions: Mapping[str, Sequence[Row]],
    engine: Engine,
    chat: Chat,
    seed: int,
    progress: bool,
    rate: Rate | None,
    evaluation: Evaluation,
    samples_path: Path,
) -> dict[str, Scores]:
    plan = _plan(questions, evaluation.samples)
    rated = {name: rate for name, rows in questions.items() if rate and evaluation.by_reward(rows)}
    done = _saved(samples_path, plan, seed)
    if done:
        log.info("Found %d of %d samples in %s.", len(done), len(plan), samples_path)
    if missing := {key: row for key, row in plan.items() if key not in done}:
        samples_path.parent.mkdir(parents=True, exist_ok=True)
        for sample in tqdm(
            _generate(evaluation, missing, engine, chat, seed, rated),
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
        name: score(
            [[done[name, row.id, i] for i in indices] for row in rows],
            *(evaluation.ks, same),
            graded_by="reward" if name in rated else evaluation.extraction,
        )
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
    asked = {(name, row.problem, row.answer) for (name, _, _), row in plan.items()}
    ids = {key[:2] for key in plan}
    for key, sample in list(saved.items()):
        if key[:2] not in ids and (sample.benchmark, sample.problem, sample.answer) in asked:
            del saved[key]  # A repeat of a question, which is asked only once.
            continue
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
    evaluation: Evaluation,
    missing: Mapping[Key, Row],
    engine: Engine,
    chat: Chat,
    seed: int,
    rated: Mapping[str, Rate],
) -> Iterator[Sample]:
    rows = {key[:2]: row for key, row in missing.items()}
    prompts = {question: chat.prompt_ids(row) for question, row in rows.items()}
    keys = list(missing)
    requests = [Request(prompts[k[:2]], evaluation.max_tokens, stable_seed(seed, *k)) for k in keys]
    for index, completion in engine.stream(requests, evaluation.sampling):
        row, text, reward = missing[keys[index]], chat.decode(completion.ids), None
        if rate := rated.get(keys[index][0]):
            reward = rate(row, text, completion.ids)
            passed = reward is not None and reward >= evaluation.pass_reward
            verdict = Verdict(passed, None, "no_reward" if reward is None else "rewarded")
        else:
            verdict = grade_any(
                chat.reply(completion.ids),
                row.answers,
                evaluation.grading_timeout,
                thinking_open=chat.opens_thinking(requests[index].prompt_ids),
                extraction=evaluation.extraction,
            )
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
            reward=reward,
        )

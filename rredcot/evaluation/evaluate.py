"""Generate, grade and save the samples that a file still lacks, then score them all."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field
from tqdm import tqdm

from rredcot.data.rows import Row, Source
from rredcot.environments.environment import Environment
from rredcot.environments.episodes import Episode, Start, play
from rredcot.errors import RredcotError
from rredcot.evaluation.scores import Key, Sample, Scores, read_samples, score, too_many_ungraded
from rredcot.files import append_jsonl, write_jsonl
from rredcot.grading.extract import Extraction
from rredcot.grading.grader import Grader
from rredcot.grading.math_verify import MathVerify
from rredcot.grading.verifier import BaseVerifier, Verdict
from rredcot.models.chat import Chat
from rredcot.models.thinking import standard
from rredcot.rollout.engine import Engine, Sampling, stable_seed
from rredcot.settings import Count, settings

log = logging.getLogger(__name__)

GREEDY_SAMPLES = "greedy.jsonl"
_VERIFIERS = {"strict": Grader, "math_verify": MathVerify}
_VERIFIER_FAILED = ("timeout", "error")
_STORED_OF_EPISODE = ("messages", "completion_ids", "mask", "reset_text", "calls", "failed_calls")

# The user's reward for a row's episode.
Rate = Callable[[Row, Episode], float | None]


@settings
class Evaluation:
    """What the `eval` group points at.

    `every` is in training steps, or below 1 a share of them; 0 is only before and after. With
    `curve`, those evaluations are of that many questions of the largest benchmark, sampled once.
    `verifiers` are reported beside the run's own. The evaluation stops if more than the share
    `max_ungraded` of a benchmark's samples get no verdict.
    """

    benchmarks: dict[str, Source]
    limit: Count | None = None
    samples: Count = 1
    k: list[Count] | None = None
    max_tokens: Count
    sampling: Sampling = field(default_factory=Sampling)
    greedy: bool = False
    before: bool = True
    every: Annotated[int, Field(ge=0)] | Annotated[float, Field(gt=0, lt=1)] = 0
    curve: Count | None = None
    max_ungraded: Annotated[float, Field(ge=0, le=1)] = 0.05
    extraction: Extraction = "strict"
    by: Literal["auto", "reward"] = "auto"
    pass_reward: float = 1.0
    verifiers: tuple[Literal["strict", "math_verify"], ...] = ()

    def __post_init__(self) -> None:
        if not self.benchmarks:
            raise RredcotError("eval.benchmarks is empty. Choose some, such as eval=math500.")
        if (k := max(self.ks, default=1)) > self.samples:
            raise RredcotError(
                f"pass@{k} and maj@{k} need {k} samples a question, but eval.samples is "
                f"{self.samples}. Raise eval.samples or lower eval.k."
            )

    def steps_between(self, max_steps: int) -> range:
        """Return the steps, short of the last, after which a run of that length is evaluated."""
        every = int(self.every if self.every >= 1 else self.every * max_steps)
        return range(every, max_steps, every) if every else range(0)

    def by_reward(self, rows: Sequence[Row]) -> bool:
        """Return whether the user's reward grades these questions, in place of the verifier."""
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
    verifier: BaseVerifier | None = None,
    environment: Environment | None = None,
) -> dict[str, Scores]:
    """Score the model in `engine` on each benchmark, going on from what `samples_path` holds."""
    verifier = verifier or Grader()
    evaluator = _Evaluator(engine, chat, seed, verifier, rate, progress, environment)
    scores = evaluator.scores(evaluation, questions, samples_path)
    if evaluation.greedy:
        greedy = Sampling(temperature=0)
        once = replace(evaluation, samples=1, k=None, sampling=greedy, verifiers=())
        path = samples_path.with_name(GREEDY_SAMPLES)
        for name, result in evaluator.scores(once, questions, path).items():
            sampled = scores[name]
            scores[name] = replace(
                sampled,
                metrics=sampled.metrics | {"greedy": result.accuracy},
                timeouts=sampled.timeouts + result.timeouts,
                errors=sampled.errors + result.errors,
            )
    return scores


@dataclass(frozen=True)
class _Evaluator:
    """What the sampled and the greedy pass of an evaluation share."""

    engine: Engine
    chat: Chat
    seed: int
    verifier: BaseVerifier
    rate: Rate | None
    progress: bool
    environment: Environment | None

    def scores(
        self, evaluation: Evaluation, questions: Mapping[str, Sequence[Row]], path: Path
    ) -> dict[str, Scores]:
        plan = _plan(questions, evaluation.samples)
        rated = {n for n, rows in questions.items() if self.rate and evaluation.by_reward(rows)}
        others = [
            _VERIFIERS[name](self.verifier.timeout)
            for name in evaluation.verifiers
            if name != self.verifier.name
        ]
        saved = _saved(path, plan, self.seed)
        done = {
            key: self._graded_again(sample, plan[key], evaluation.extraction)
            for key, sample in saved.items()
        }
        for key, sample in done.items():
            done[key] = self._with_verdicts_of(others, sample, plan[key], evaluation.extraction)
        if done != saved:  # Some verdicts are new.
            write_jsonl(path, [vars(done.get(each.key, each)) for each in read_samples(path)])
        if done:
            log.info("Found %d of %d samples in %s.", len(done), len(plan), path)
        missing = {key: row for key, row in plan.items() if key not in done}
        if missing:
            path.parent.mkdir(parents=True, exist_ok=True)
            for sample in tqdm(
                self._generate(evaluation, missing, rated),
                desc="Evaluating",
                unit="sample",
                initial=len(done),
                total=len(plan),
                leave=False,
                disable=None if self.progress else True,
            ):
                row = plan[sample.key]
                done[sample.key] = self._with_verdicts_of(
                    others, sample, row, evaluation.extraction
                )
                append_jsonl(path, [vars(done[sample.key])])
        for other in others:
            other.close()
        scores = {}
        for name, rows in questions.items():
            samples = [[done[name, row.id, i] for i in range(evaluation.samples)] for row in rows]
            _check_graded(list(chain(*samples)), evaluation.max_ungraded, path)
            graded_by = "reward" if name in rated else evaluation.extraction
            scores[name] = score(samples, evaluation.ks, self.verifier, graded_by)
        return scores

    def _graded_again(self, sample: Sample, row: Row, extraction: Extraction) -> Sample:
        """Grade a saved sample again if the verifier timed out or failed on it."""
        if sample.status not in _VERIFIER_FAILED:
            return sample
        verdict = self._grade(self.verifier, sample.completion, row, extraction)
        return replace(
            sample, extracted=verdict.extracted, correct=verdict.correct, status=verdict.status
        )

    def _generate(
        self, evaluation: Evaluation, missing: Mapping[Key, Row], rated: Collection[str]
    ) -> Iterator[Sample]:
        """Yield each missing sample as it finishes. The user's reward grades those in `rated`."""
        keys = list(missing)
        starts = [Start(row, stable_seed(self.seed, *key)) for key, row in missing.items()]
        limits = evaluation.sampling, evaluation.max_tokens
        for index, episode in play(starts, self.engine, self.chat, *limits, self.environment):
            key, text, reward = keys[index], episode.reply(self.chat), None
            row, seed = starts[index]
            stored = {name: getattr(episode, name) for name in _STORED_OF_EPISODE}
            if episode.reset_failed:
                verdict = Verdict(False, None, "reset_failed")
            elif self.rate and key[0] in rated:
                reward = self.rate(row, episode)
                passed = reward is not None and reward >= evaluation.pass_reward
                verdict = Verdict(passed, None, "no_reward" if reward is None else "rewarded")
            else:
                verdict = self._grade(self.verifier, text, row, evaluation.extraction)
            yield Sample(
                *key,
                problem=row.problem,
                answer=row.answer,
                completion=text,
                extracted=verdict.extracted,
                correct=verdict.correct,
                status=verdict.status,
                truncated=episode.truncated,
                length=sum(episode.mask),
                seed=seed,
                reward=reward,
                episode=stored if self.environment else None,
            )

    def _with_verdicts_of(
        self, others: Sequence[BaseVerifier], sample: Sample, row: Row, extraction: Extraction
    ) -> Sample:
        """Return the sample with a verdict from each of the further verifiers."""
        if sample.status in ("rewarded", "no_reward"):  # The benchmark goes by the user's reward.
            return sample
        statuses = dict(sample.other_verifiers)
        for other in others:
            if statuses.get(other.name) in (None, *_VERIFIER_FAILED):
                statuses[other.name] = self._grade(other, sample.completion, row, extraction).status
        return replace(sample, other_verifiers=statuses)

    def _grade(
        self, verifier: BaseVerifier, text: str, row: Row, extraction: Extraction
    ) -> Verdict:
        return verifier.grade_row(
            standard(text, self.chat.tags),
            row.answers,
            problem=row.problem,
            row=row.extra,
            thinking_open=self.chat.opens_thinking(self.chat.prompt_ids(row)),
            extraction=extraction,
        )


def _check_graded(samples: Sequence[Sample], share: float, path: Path) -> None:
    """Raise if so many of a benchmark's samples lack a verdict that its score would mislead."""
    failures = Counter(sample.failure for sample in samples if sample.failure)
    if not too_many_ungraded(failures.total(), len(samples), share):
        return
    fix = "Mend the reward or the environment, and use a new output_dir"
    if failures.most_common(1)[0][0] in _VERIFIER_FAILED:
        fix = "Mend the verifier or raise verifier.timeout, and resume=true grades them again"
    causes = ", ".join(f"{count} {status}" for status, count in failures.most_common())
    raise RredcotError(
        f"{failures.total()} of {len(samples)} samples of {samples[0].benchmark} got no verdict "
        f"({causes}). They are saved in {path}. {fix}. To count them as wrong, resume with "
        "eval.max_ungraded=1."
    )


def _plan(questions: Mapping[str, Sequence[Row]], samples: int) -> dict[Key, Row]:
    """Return the row of each sample that the evaluation needs."""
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

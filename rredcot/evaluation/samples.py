"""A graded sample, as one line of a samples file."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rredcot.errors import RredcotError
from rredcot.files import read_jsonl

if TYPE_CHECKING:
    from pandas import DataFrame

# (benchmark, question id, sample index)
Key = tuple[str, str, int]
# The statuses of a sample that has no verdict, and so counts as wrong.
UNGRADED = ("timeout", "error", "no_reward", "reset_failed")


@dataclass(frozen=True)
class Sample:
    """`length` is in tokens; `seed` is the one that this sample's request had.

    `reward` is there if the user's reward has rated it, in place of the verifier.
    `other_verifiers` has the status by each further verifier that `eval.verifiers` names.
    With tools, `completion` is the model's last turn, and `episode` has the rest: `messages`,
    `completion_ids`, `mask`, `reset_text`, `calls` and `failed_calls`.
    """

    benchmark: str
    id: str
    sample: int
    problem: str
    answer: str
    completion: str
    extracted: str | None
    correct: bool
    status: str
    truncated: bool
    length: int
    seed: int
    reward: float | None = None
    other_verifiers: dict[str, str] = field(default_factory=dict, hash=False)
    episode: dict[str, Any] | None = field(default=None, hash=False)

    @property
    def key(self) -> Key:
        return self.benchmark, self.id, self.sample

    @property
    def failure(self) -> str | None:
        """The status that says why it lacks a verdict, by the run's verifier or a further one."""
        statuses = self.status, *self.other_verifiers.values()
        return next((status for status in statuses if status in UNGRADED), None)


def read_samples(path: Path) -> list[Sample]:
    """Return the whole lines of `path`; none if it does not exist."""
    optional = ("reward", "other_verifiers", "episode")
    names = [each.name for each in fields(Sample) if each.name not in optional]
    samples: dict[Key, Sample] = {}
    for number, record in enumerate(read_jsonl(path), start=1):
        try:
            present = [*names, *(name for name in optional if name in record)]
            sample = Sample(**{name: record[name] for name in present})
        except (KeyError, TypeError):
            raise RredcotError(
                f"{path}, line {number}, is not a sample, which has {', '.join(names)}. "
                "Remove that line."
            ) from None
        if samples.setdefault(sample.key, sample) is not sample:
            raise RredcotError(f"{path}, line {number}, repeats a sample. Remove that line.")
    return list(samples.values())


def results_table(
    samples: Iterable[Sample],
    other_verifier: str | None = None,
    judged: Mapping[Key, float] | None = None,
) -> "DataFrame":
    """Return a row for each question, with its mean `score`, its `samples` and those `ungraded`.

    Scores are by the run's own verifier, by another that graded the samples, or as `judged`.
    `question` holds the `text` beside the id, which alone does not show that two runs saw the same.
    """
    from pandas import DataFrame

    rows = []
    for sample in sorted(samples, key=lambda sample: sample.key):
        if judged is not None:
            score, ungraded = judged.get(sample.key, 0.0), sample.key not in judged
        elif other_verifier:
            status = sample.other_verifiers[other_verifier]
            score, ungraded = status == "correct", status in UNGRADED
        else:
            score, ungraded = sample.correct, sample.status in UNGRADED
        # As ASCII, since pandas cuts a key at a NUL and refuses a lone surrogate.
        text = ascii((sample.problem, sample.answer))
        rows.append((sample.benchmark, ascii(sample.id) + text, text, float(score), ungraded))
    table = DataFrame(rows, columns=["benchmark", "question", "text", "score", "ungraded"])
    questions = table.groupby(["benchmark", "question", "text"], as_index=False, sort=False)
    return questions.agg(
        score=("score", "mean"), samples=("score", "size"), ungraded=("ungraded", "sum")
    )

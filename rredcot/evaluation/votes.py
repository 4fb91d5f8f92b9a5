"""The judges' votes: their file, with a line a call, and the accuracy that they add up to."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

from rredcot.errors import RredcotError
from rredcot.evaluation.intervals import Interval, estimate
from rredcot.evaluation.samples import Key
from rredcot.files import append_jsonl, read_jsonl

# None is a reply without a verdict.
Vote = bool | None


@dataclass(frozen=True)
class Ballot:
    """The votes of one model under one prompt on one sample. `key` digests all that is asked."""

    key: str
    label: dict[str, Any]
    message: str
    votes: list[Vote] = field(default_factory=list)

    def add(self, votes: list[Vote], path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        append_jsonl(path, [{**self.label, "votes": votes, "key": self.key}])
        self.votes.extend(votes)


def restore(ballots: Mapping[str, Ballot], path: Path) -> None:
    """Put the votes in `path` back on their ballots."""
    for number, line in enumerate(read_jsonl(path), start=1):
        if line.get("key") not in ballots:
            raise RredcotError(
                f"{path}, line {number}, holds votes on other samples or under other judge "
                "settings. Resume with the first run's settings, or remove that file."
            )
        ballots[line["key"]].votes.extend(line["votes"])


def read_judge_scores(path: Path) -> dict[Key, float]:
    """Return the majority's score for each sample that has a yes or a no vote."""
    votes: dict[Key, list[Vote]] = defaultdict(list)
    for line in read_jsonl(path):
        key = line["benchmark"], line["id"], line["sample"]
        votes[key].extend(vote for vote in line["votes"] if vote is not None)
    return {key: majority_score(cast) for key, cast in votes.items() if cast}


@dataclass(frozen=True)
class JudgeAgreement:
    """The samples that the judge decided, by who accepts them."""

    both: int
    judge_only: int
    verifier_only: int
    neither: int

    @property
    def total(self) -> int:
        return self.both + self.judge_only + self.verifier_only + self.neither

    @property
    def share(self) -> float | None:
        return (self.both + self.neither) / self.total if self.total else None

    @property
    def kappa(self) -> float | None:
        """Cohen's kappa, which is undefined when both give every sample the same verdict."""
        judge, verifier = self.both + self.judge_only, self.both + self.verifier_only
        by_chance = judge * (self.total - verifier) + verifier * (self.total - judge)
        differ = self.judge_only + self.verifier_only
        return 1 - differ * self.total / by_chance if by_chance else None


@dataclass(frozen=True)
class Judged:
    """One benchmark as the ensemble sees it. The last three fields count votes."""

    accuracy: Interval
    agreement: JudgeAgreement
    samples: int
    tied: int
    unjudged: int
    votes: int
    unparseable: int
    failed: int


def majority_score(votes: Sequence[Vote]) -> float:
    """Return 1 if most votes say yes, a half on a tie, and 0 otherwise, also without any vote."""
    yes, no = votes.count(True), votes.count(False)
    return 0.5 if yes == no > 0 else float(yes > no)


def tally(samples: Iterable[tuple[Mapping[str, Any], Sequence[Vote]]], *, wanted: int) -> Judged:
    """Sum up (record, votes) pairs, for each of which `wanted` votes were asked."""
    by_question = defaultdict(list)
    count: Counter[str] = Counter()
    pairs: Counter[tuple[bool, bool]] = Counter()
    for record, votes in samples:
        yes, no = votes.count(True), votes.count(False)
        question = record["problem"] or record["id"], record["answer"]
        by_question[question].append(majority_score(votes))
        count.update(samples=1, tied=int(yes == no > 0), unjudged=int(yes == no == 0))
        count.update(votes=yes + no, unparseable=votes.count(None), failed=wanted - len(votes))
        if yes != no:
            pairs[yes > no, bool(record["correct"])] += 1
    return Judged(
        accuracy=estimate([fmean(question) for question in by_question.values()]),
        agreement=JudgeAgreement(
            both=pairs[True, True],
            judge_only=pairs[True, False],
            verifier_only=pairs[False, True],
            neither=pairs[False, False],
        ),
        **count,
    )


def judged_json(judged: Mapping[str, Judged]) -> dict[str, Any]:
    """Return the form that `summary.json` holds."""
    stored = {benchmark: asdict(result) for benchmark, result in judged.items()}
    for benchmark, result in judged.items():
        stored[benchmark]["agreement"] |= {
            "share": result.agreement.share,
            "kappa": result.agreement.kappa,
        }
    return stored


def judged_metrics(judged: Mapping[str, Judged]) -> dict[str, float]:
    """Return plain numbers named `eval/<benchmark>/judge_<metric>`, for W&B."""
    return {
        f"eval/{benchmark}/judge_{name}": value
        for benchmark, result in judged.items()
        for name, value in {
            "accuracy": result.accuracy.mean,
            "agreement": result.agreement.share,
            "kappa": result.agreement.kappa,
            "unjudged": result.unjudged,
            "unparseable": result.unparseable,
            "failed": result.failed,
        }.items()
        if value is not None
    }

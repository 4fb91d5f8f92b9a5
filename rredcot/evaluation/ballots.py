"""The judges' votes, and the file that holds them: one line a call."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rredcot.errors import RredcotError
from rredcot.evaluation.judged import Vote
from rredcot.evaluation.samples import Key
from rredcot.files import append_jsonl, read_jsonl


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


def read_votes(path: Path) -> dict[Key, list[Vote]]:
    """Return the yes and no votes on each sample of an evaluation."""
    votes: dict[Key, list[Vote]] = defaultdict(list)
    for line in read_jsonl(path):
        key = line["benchmark"], line["id"], line["sample"]
        votes[key].extend(vote for vote in line["votes"] if vote is not None)
    return dict(votes)

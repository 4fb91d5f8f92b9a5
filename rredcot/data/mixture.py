"""Several data sets as one: each part has its weight, its own columns, and perhaps its own reward.

A row's id begins with its part's name, as in `gsm8k/17`.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import cycle, islice
from typing import Any

from rredcot.data.rows import Row, Rows, Source, load_from
from rredcot.data.stream import Stream
from rredcot.errors import RredcotError
from rredcot.grading.calling import Reward
from rredcot.grading.rewards import Sum, judge_of
from rredcot.settings import NonNegative, settings


@settings
class Part:
    """A source, with what a mixture adds to it. A data set by itself is a part with no name."""

    source: Source
    name: str = ""
    weight: NonNegative = 1.0
    reward: Reward | None = None
    validation: Any = None  # `validation_sets` checks it.

    def check(self) -> None:
        if hasattr(self.source, "check"):
            with self._naming_errors():
                self.source.check()

    def load(self, *, answers: bool = True, **options: Any) -> Rows:
        with self._naming_errors():
            rows = load_from(self.source, answers=answers, **options)
        if not self.name:
            return rows
        return replace(rows, kept=[replace(row, id=f"{self.name}/{row.id}") for row in rows.kept])

    def judged_by(self, reward: Reward) -> Reward:
        return self.reward or judge_of(self.source, reward)

    @contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except RredcotError as error:
            if not self.name:
                raise
            raise RredcotError(
                f"In the part {self.name}: {error} A part's keys stand in dataset.parts, as in "
                "{path:a.csv,columns:{answer:NAME}}."
            ) from None


def part_of(row_id: str) -> str:
    """Return the name of the part that a mixture's row belongs to."""
    return row_id.partition("/")[0]


@settings
class Mixture:
    """What `dataset=mixture` points at. A part of weight 0 is only evaluated."""

    parts: list[Part]

    def __post_init__(self) -> None:
        if not self.shares:
            raise ValueError("a mixture needs a part with a weight above 0 in dataset.parts")

    @property
    def shares(self) -> dict[str, float]:
        """The share of the prompts, for each part that is trained on."""
        total = sum(part.weight for part in self.parts)
        return {part.name: part.weight / total for part in self.parts if part.weight}

    def check(self) -> None:
        for part in self.parts:
            part.check()

    def judged_by(self, reward: Reward) -> Reward:
        """Return a reward that hands each row to its part's."""
        rewards = {part.name: part.judged_by(reward) for part in self.parts}
        if all(each is reward for each in rewards.values()):
            return reward

        def by_part(**batch: Any) -> list[float | None]:
            places = defaultdict(list)  # Parts that share a reward are rated in one call.
            for place, row_id in enumerate(batch["id"]):
                places[id(rewards[part_of(row_id)])].append(place)
            values: dict[int, float | None] = {}
            columns: dict[str, dict[int, Any]] = defaultdict(dict)
            for own in places.values():
                rate = Sum.of(rewards[part_of(batch["id"][own[0]])])
                values.update(zip(own, rate(**_only(batch, own, columns)), strict=True))
            for name, column in columns.items():  # TRL's table needs one value for each completion.
                batch["log_extra"](name, [column.get(place) for place in sorted(values)])
            return [values[place] for place in sorted(values)]

        return by_part

    def turns(self) -> Iterator[str]:
        """Yield the part of each prompt, without end: the one that is furthest behind its share.

        Drawing at random would meet the shares only on average.
        """
        shares = self.shares
        owed = dict.fromkeys(shares, 0.0)
        while True:
            owed = {name: owed[name] + share for name, share in shares.items()}
            name = max(owed, key=owed.__getitem__)
            owed[name] -= 1
            yield name

    def epoch(self, rows: Sequence[Row]) -> list[Row]:
        """Repeat `rows` by the parts' shares, until the last of them has had its turn."""
        parts = {name: [row for row in rows if part_of(row.id) == name] for name in self.shares}
        length = max(math.ceil(len(parts[name]) / share) for name, share in self.shares.items())
        cycles = {name: cycle(own) for name, own in parts.items()}
        return [next(cycles[name]) for name in islice(self.turns(), length)]

    def joined(self, parts: Mapping[str, Rows]) -> Rows:
        """Return the parts' rows end to end. What is known of each part is in `about["parts"]`."""
        rows = Rows([], about={"overlap": {}, "not_held_out": [], "parts": {}})
        for name, part in parts.items():
            rows.kept.extend(part.kept)
            rows.dropped.update(part.dropped)
            counts = {"share": self.shares[name], "kept": len(part.kept), "dropped": part.dropped}
            rows.about["parts"][name] = counts | part.about
            rows.about["not_held_out"] += part.about["not_held_out"]
            overlap = rows.about["overlap"]
            for benchmark, ids in part.about["overlap"].items():
                overlap[benchmark] = sorted({*overlap.get(benchmark, ()), *ids})
        return rows


def _only(batch: Mapping[str, Any], places: list[int], columns: dict[str, dict]) -> dict[str, Any]:
    """Return a reward's arguments for some completions. `columns` collects its `log_extra`."""
    size, own = len(batch["id"]), dict(batch)
    for name, column in batch.items():
        if isinstance(column, list) and len(column) == size:
            own[name] = [column[place] for place in places]

    def log_extra(name: str, values: list) -> None:
        columns[name].update(zip(places, values, strict=True))

    def log_metric(name: str, value: float) -> None:
        """TRL logs the mean of the calls, in which a part must count by its completions."""
        for _ in places:
            batch["log_metric"](name, value)

    return own | {"log_extra": log_extra, "log_metric": log_metric}


class MixedStream:
    """A `Stream` in which the parts' streams take turns. Each part repeats by itself."""

    def __init__(self, mixture: Mixture, streams: Mapping[str, Stream]) -> None:
        self._mixture, self._streams = mixture, streams
        self.position = 0

    @property
    def drawn(self) -> Rows:
        return self._mixture.joined({name: each.drawn for name, each in self._streams.items()})

    def take(self, count: int) -> list[Row]:
        turns = self._mixture.turns()
        taken = Counter(islice(turns, self.position))
        names = list(islice(turns, count))
        rows = {}
        for name, stream in self._streams.items():
            stream.position = taken[name]
            # A part that has no turn yet is read all the same, so that its faults show now.
            rows[name] = iter(stream.take(max(names.count(name), 1)))
        self.position += count
        return [next(rows[name]) for name in names]

r"""A trail of look-ups: of three pages on offer one leads on, and the others are needless.

    Pages: to, be, mu       look_up("to") → nothing
                            look_up("be") → ra, ki, zo
                            look_up("ki") → …           and at the fourth useful page: digit 7
                            \boxed{7}

The useful pages are always among the same 33 of 100. The model is not warmed up on that, so it must
learn them from whether it reaches the digit before its calls run out.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from random import Random
from typing import Any

from rredcot.data.rows import Row, RowFilter, Rows
from rredcot.demo.generated import Split, draw_generated
from rredcot.models.chat import Cues
from rredcot.settings import Count, settings

NAMES = [consonant + vowel for consonant in "bcdfghjklmnpqrstvwxz" for vowel in "aeiou"]
USEFUL = NAMES[1::3]
DEPTH = 4
NOTHING, DIGIT, PAGES, COMMA = "nothing", "digit ", "Pages: ", ", "
CUES = Cues(answer="\\boxed{", solution="Trail: ")

Offer = tuple[str, ...]


@dataclass(frozen=True)
class Trail:
    """`path` has the useful page of each offer."""

    offers: tuple[Offer, ...]
    path: tuple[str, ...]
    digit: str

    @staticmethod
    def random(useful: Sequence[str], rng: Random) -> "Trail":
        """No page is offered twice."""
        path = rng.sample(useful, DEPTH)
        needless = rng.sample(sorted({*NAMES} - {*useful}), 2 * DEPTH)
        offers = [tuple(rng.sample([page, needless.pop(), needless.pop()], 3)) for page in path]
        return Trail(tuple(offers), tuple(path), str(rng.randrange(10)))

    @property
    def problem(self) -> str:
        return PAGES + COMMA.join(self.offers[0])

    @property
    def solution(self) -> str:
        return COMMA.join([*self.path, self.digit])

    @property
    def pages(self) -> dict[str, str]:
        """What each useful page says."""
        texts = [*map(COMMA.join, self.offers[1:]), DIGIT + self.digit]
        return dict(zip(self.path, texts, strict=True))


class Pages:
    """The environment. A page opens only once it has been offered."""

    def reset(self, problem: str, pages: dict[str, str], **row: Any) -> None:
        self._pages = pages
        self._offered = set(problem.removeprefix(PAGES).split(COMMA))

    def look_up(self, page: str) -> str:
        """Read a page.

        Args:
            page: Its name.
        """
        text = self._pages.get(page, NOTHING) if page in self._offered else NOTHING
        self._offered.update(text.split(COMMA))
        return text


@settings
class Trails:
    """The generated trails as a dataset. A hash of the first offer keeps the splits apart."""

    split: Split = "train"
    limit: Count = 4096

    def check(self) -> None:
        pass

    def held_out(self) -> "Trails":
        return replace(self, split="test", limit=256)

    def load(
        self, *, need: int | None = None, seed: int = 0, reject: RowFilter | None = None
    ) -> Rows:
        rng = Random(self.split)
        pool: list[Row] = []
        while len(pool) < self.limit:
            trail = Trail.random(USEFUL, rng)
            if _split_of(trail.offers[0]) == self.split:
                row = Row(
                    f"{self.split}-{len(pool)}", trail.problem, trail.digit, (trail.solution,)
                )
                pool.append(replace(row, extra={"pages": trail.pages}))
        return draw_generated(pool, self.split, need, seed, reject)


def _split_of(offer: Offer) -> Split:
    splits: list[Split] = ["train", "train", "tune", "test"]
    return splits[zlib.crc32("".join(sorted(offer)).encode()) % len(splits)]

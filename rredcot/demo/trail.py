r"""A trail of look-ups: of three pages on offer one leads on, and the others are needless.

    Pages: t, e, m      look_up("t") → nothing
                        look_up("e") → r, b, o
                        look_up("o") → …            and after four useful pages: digit 7
                        \boxed{7}

The useful pages are always among the same nine. The model is not warmed up on that, so it must
learn it from whether it reaches the digit before its calls run out.
"""

import random
import zlib
from dataclasses import dataclass, replace
from itertools import permutations
from string import ascii_lowercase
from typing import Any

from rredcot.data.rows import Row, RowFilter, Rows
from rredcot.demo.generated import Split, draw
from rredcot.models.chat import Cues
from rredcot.settings import Count, settings

USEFUL = "aeioubkrw"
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
    def starting_with(first: Offer, useful: str, rng: random.Random) -> "Trail":
        """No page is offered twice."""
        unseen = [page for page in ascii_lowercase if page not in first]
        path = rng.sample([page for page in unseen if page in useful], DEPTH - 1)
        needless = rng.sample([page for page in unseen if page not in useful], 2 * len(path))
        offers = [rng.sample([page, needless.pop(), needless.pop()], 3) for page in path]
        [start] = [page for page in first if page in useful]
        return Trail((first, *map(tuple, offers)), (start, *path), str(rng.randrange(10)))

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
            page: Its letter.
        """
        text = self._pages.get(page, NOTHING) if page in self._offered else NOTHING
        self._offered.update(text.split(COMMA))
        return text


@settings
class Trails:
    """The generated trails as a dataset. A hash of the first offer keeps the splits apart."""

    split: Split = "train"
    limit: Count = 2048

    def check(self) -> None:
        pass

    def held_out(self) -> "Trails":
        return replace(self, split="test", limit=256)

    def load(
        self, *, need: int | None = None, seed: int = 0, reject: RowFilter | None = None
    ) -> Rows:
        rng = random.Random(self.split)
        offers = [
            each for each in permutations(ascii_lowercase, 3) if _split_of(each) == self.split
        ]
        rng.shuffle(offers)
        pool = []
        for index, offer in enumerate(offers[: self.limit]):
            trail = Trail.starting_with(offer, USEFUL, rng)
            row = Row(f"{self.split}-{index}", trail.problem, trail.digit, (trail.solution,))
            pool.append(replace(row, extra={"pages": trail.pages}))
        return draw(pool, self.split, need, seed, reject)


def _split_of(offer: Offer) -> Split | None:
    if sum(page in USEFUL for page in offer) != 1:
        return None
    splits: list[Split] = ["train", "train", "tune", "test"]
    return splits[zlib.crc32("".join(sorted(offer)).encode()) % len(splits)]

r"""A trail of look-ups: of three pages on offer one leads on, and the others are needless.

    Pages: to, be, mu       look_up("to") → nothing
                            look_up("be") → ra, ki, zo
                            look_up("ki") → …           and at the fourth useful page: digit 7
                            \boxed{7}

The useful pages are always among the same 33 of 100. The model is not warmed up on that, so it must
learn them from whether it reaches the digit before its calls run out.
"""

import zlib
from collections.abc import Iterator
from itertools import count
from random import Random
from typing import Any

from rredcot.data.rows import Row
from rredcot.demo.generated import EOS, Example, Generated
from rredcot.models.chat import NEUTRAL_OPENING, Cues
from rredcot.settings import settings

CUES = Cues(answer="\\boxed{", solution="Trail: ")

_NAMES = [consonant + vowel for consonant in "bcdfghjklmnpqrstvwxz" for vowel in "aeiou"]
_USEFUL = _NAMES[1::3]
_DEPTH = 4
_TURN, _REPLY = "\nModel: ", "\nTool: "
# What stands before and after the page in a call.
_CALL = '<tool_call>{"name": "look_up", "arguments": {"page": "', '"}}</tool_call>'

# Each of these is one token.
PHRASES = [_TURN, _REPLY, *_CALL, "nothing", "digit ", "Pages: ", ", "]
PHRASES += [CUES.answer, CUES.solution, NEUTRAL_OPENING, *_NAMES]
CHAT_TEMPLATE = (
    "{% for m in messages %}"
    "{% if m.role == 'assistant' %}{{ '\\nModel: ' + m.content }}"
    "{% for call in m.tool_calls or [] %}<tool_call>{{ call.function | tojson }}</tool_call>"
    "{% endfor %}<eos>"
    "{% elif m.role == 'tool' %}{{ '\\nTool: ' + m.content }}"
    "{% else %}{{ m.content }}{% endif %}"
    "{% endfor %}"
    "{% if add_generation_prompt %}{{ '\\nModel: ' }}{% endif %}"
)
# How transformers finds the calls in a turn.
RESPONSE_TEMPLATE = {
    "defaults": {"role": "assistant"},
    "start_anchor": _TURN,
    "fields": {
        "tool_calls": {
            "open": "<tool_call>",
            "close": "</tool_call>",
            "repeats": True,
            "content": "json",
            "transform": {"type": "function", "function": "{content}"},
        },
        "content": {"close": EOS, "content": "text"},
    },
}


class _Trail:
    """A random trail through `useful` pages, on which no page is offered twice.

    Attributes:
        path: The useful page of each offer.
        pages: What each of those says.
    """

    def __init__(self, useful: list[str], rng: Random) -> None:
        self.path = rng.sample(useful, _DEPTH)
        needless = rng.sample(sorted(set(_NAMES) - set(useful)), 2 * _DEPTH)
        self.offers = [rng.sample([page, needless.pop(), needless.pop()], 3) for page in self.path]
        self.digit = str(rng.randrange(10))
        first, *later = map(", ".join, self.offers)
        self.problem = f"Pages: {first}"
        self.pages = dict(zip(self.path, [*later, f"digit {self.digit}"], strict=True))
        self.solution = ", ".join([*self.path, self.digit])


class Pages:
    """The environment. A page opens only once it has been offered."""

    def reset(self, problem: str, pages: dict[str, str], **row: Any) -> None:
        self._pages = pages
        self._offered = set(problem.removeprefix("Pages: ").split(", "))

    def look_up(self, page: str) -> str:
        """Read a page.

        Args:
            page: Its name.
        """
        text = self._pages.get(page, "nothing") if page in self._offered else "nothing"
        self._offered.update(text.split(", "))
        return text


@settings
class Trails(Generated):
    """The trails as a source. A hash of the first offer keeps the splits apart."""

    def _rows(self) -> Iterator[Row]:
        rng, numbers = Random(self.split), count()
        splits = "train", "train", "tune", "test"
        while True:
            trail = _Trail(_USEFUL, rng)
            if splits[zlib.crc32("".join(sorted(trail.offers[0])).encode()) % 4] == self.split:
                name, extra = f"{self.split}-{next(numbers)}", {"pages": trail.pages}
                yield Row(name, trail.problem, trail.digit, (trail.solution,), extra=extra)


def examples() -> Iterator[Example]:
    """Yield whole episodes, and cut-off ones with an early answer or the trail after them.

    They try the pages on offer in a random order, and any page may be useful. So the model learns
    to use the tool, but not which pages to try. The cut-off ones teach it to answer probes.
    """
    rng = Random(0)
    while True:
        trail = _Trail(rng.sample(_NAMES, _DEPTH), rng)
        calls = []
        for offer, useful in zip(trail.offers, trail.path, strict=True):
            order = rng.sample(offer, 3)
            calls += order[: order.index(useful) + 1]
        (kind,) = rng.choices(["whole", "answer", "trail"], weights=[3, 1, 4])
        cut = None if kind == "whole" else rng.randint(0, len(calls))
        example = [(trail.problem + _TURN, False)]
        for page in calls[:cut]:
            reply = _REPLY + trail.pages.get(page, "nothing") + _TURN
            example += [(page.join(_CALL) + EOS, True), (reply, False)]
        answer = trail.digit + CUES.answer_end
        if kind == "whole":
            yield [*example, (CUES.answer + answer + EOS, True)]
            continue
        cue, text = (CUES.answer, answer) if kind == "answer" else (CUES.solution, trail.solution)
        # Cues are not taught, or the policy would exit early by itself.
        yield [*example, (rng.choice(["", NEUTRAL_OPENING]) + cue, False), (text, True)]

"""Questions put to the math-verify library. They can hang, so only the worker process asks them.

The library's own time limits are off: its `signal.alarm` would cancel the worker's deadline.
"""

import re
from collections.abc import Iterator
from typing import Any

import math_verify

# The library's defaults would drop units and words, and all but the end of an equation.
_AS_WRITTEN = math_verify.LatexExtractionConfig(
    normalization_config=math_verify.LatexNormalizationConfig(
        basic_latex=True, units=False, malformed_operators=False, nits=False, equations=False
    )
)
_DIGITS = 200  # At its default of 15, all tiny numbers are equal.


def verify(gold: str, reply: str) -> tuple[bool, str | None]:
    """Return the library's verdict on `reply`, and the text of the answer that it found there."""
    found = _parse(reply)
    right = math_verify.verify(_parse(f"${gold}$"), found, timeout_seconds=None)
    return bool(right), str(found[-1]) if found else None


def parses(gold: str) -> bool:
    """Say whether the library finds mathematics in `gold`, and not only text."""
    return any(not isinstance(found, str) for found in _parse(f"${gold}$"))


def same_in_full(gold: str, given: str) -> bool:
    """Say whether the library finds the two equal, and has read every number in both."""
    return _same(gold, given) and reads_in_full(gold) and reads_in_full(given)


def reads_in_full(answer: str) -> bool:
    """The library settles for a part of an answer. So change each number, which must matter."""
    whole = _expression(answer)
    for changed in _with_a_number_changed(answer):
        # Of a chain of equations it parses all, but compares only the end.
        if _expression(changed) == whole or (answer.count("=") > 1 and _same(answer, changed)):
            return False
    return bool(whole)


def _same(gold: str, given: str) -> bool:
    return bool(
        math_verify.verify(
            _expression(gold),
            _expression(given),
            float_rounding=_DIGITS,
            numeric_precision=_DIGITS,
            timeout_seconds=None,
        )
    )


def _expression(answer: str) -> list[Any]:
    answer = " ".join(answer.replace("$", " ").split())
    # The library takes 2(3) for 5.
    answer = re.sub(r"(?<![_^\d])(\d+) ?(?=\(|\\left\(|\\[dt]?binom)", r"\1 \\cdot ", answer)
    return list(
        math_verify.parse(
            f"${answer}$", [_AS_WRITTEN], "no_fallback", "first_match", parsing_timeout=None
        )
    )


def _with_a_number_changed(answer: str) -> Iterator[str]:
    for last_digit in re.finditer(r"\d(?!\d)", answer):
        other = str((int(last_digit[0]) + 1) % 10)
        yield answer[: last_digit.start()] + other + answer[last_digit.end() :]


def _parse(text: str) -> list[Any]:
    """Return the expression, if there is one, and then its text."""
    return list(math_verify.parse(text, parsing_timeout=None))

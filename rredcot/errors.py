"""The one error that users are meant to see."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from importlib.util import find_spec

# What a terminal would obey or hide, such as ESC and the marks that reverse text. Not \t or \n.
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_MAX_LISTED = 50
_SHORTEST_SECRET = 8  # A shorter text may be part of any message.
_secrets: set[str] = set()


class RredcotError(Exception):
    """Bad input, or something missing on the machine. The message names the cause and the fix.

    The command line prints it without a traceback.
    """

    def __str__(self) -> str:
        return printable(super().__str__())  # A message may quote a user's row.


def printable(text: str) -> str:
    r"""Mask secrets, and spell out control characters: ESC becomes the four characters `\x1b`."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], masked(text))


def never_print(secret: str) -> None:
    """Have `secret` masked from now on, as in an API's error that quotes it."""
    if len(secret) >= _SHORTEST_SECRET:
        _secrets.add(secret)


def masked(text: str) -> str:
    for secret in _secrets:
        text = text.replace(secret, "MASKED")
    return text


def did_you_mean(word: str, options: Iterable[str]) -> str:
    """Return a sentence that points from a misspelt `word` to the nearest of `options`."""
    known = sorted(options)
    if close := get_close_matches(word, known, n=1):
        return f"Did you mean '{close[0]}'?"
    if len(known) > _MAX_LISTED:
        nearest = get_close_matches(word, known, n=5, cutoff=0)
        return f"Of the {len(known)} that there are, the nearest are: {', '.join(nearest)}."
    return f"Choose from: {', '.join(known)}."


def require(module: str, *, extra: str, needed_by: str) -> None:
    """Raise unless an optional dependency is installed."""
    if find_spec(module) is None:
        raise RredcotError(
            f"{needed_by} needs {module}, which is not installed. "
            f"Run `pip install -c constraints.txt '.[{extra}]'` in the rredcot checkout."
        )

"""The one error that users are meant to see."""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib.util import find_spec


class RredcotError(Exception):
    """Bad input or a bad environment. The message names the cause and the fix.

    The command line prints it without a traceback.
    """


def did_you_mean(word: str, options: Iterable[str]) -> str:
    """Return a sentence that points from a misspelt `word` to the nearest of `options`."""
    known = sorted(options)
    if close := get_close_matches(word, known, n=1):
        return f"Did you mean '{close[0]}'?"
    return f"Choose from: {', '.join(known)}."


def require(module: str, *, extra: str, needed_by: str) -> None:
    """Raise unless an optional dependency is installed."""
    if find_spec(module) is None:
        raise RredcotError(
            f"{needed_by} needs {module}, which is not installed. "
            f"Run `pip install '.[{extra}]'` in the rredcot checkout."
        )

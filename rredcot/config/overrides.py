"""Reading the command line as users mean it."""

import re
from collections.abc import Iterable

from hydra.errors import OverrideParseException

from rredcot.errors import did_you_mean

_DOTTED = re.compile(r"\+?(?!hydra\.)([A-Za-z_]\w*(?:\.\w+)+=.*)", re.DOTALL)
_OVERRIDE = re.compile(r"~|[+\w][\w+./@]*=")
_GROUP_HINTS = {name: f"+{name}=" for name in ("experiment", "recipe", "sweep")}


def lenient(arguments: Iterable[str]) -> list[str]:
    """Let `a.b=c` set a key that no YAML file lists, such as most of TRL's.

    The typed config then refuses a misspelt one, and knows better than Hydra what was meant.
    Flags such as `-m` go to the end, since Hydra cannot read them between overrides.
    A recipe goes after an experiment, whose groups it must override.
    """
    given = [f"++{match[1]}" if (match := _DOTTED.fullmatch(a)) else a for a in arguments]
    return sorted(given, key=lambda a: (not _OVERRIDE.match(a), a.startswith("+recipe=")))


def explain(error: Exception, known: Iterable[str]) -> str:
    """Return Hydra's complaint, without its advice to add an unknown key with `+`."""
    message = str(error).split("Config search path:")[0].strip()
    if match := re.search(r"Could not override '([^']+)'\.", message):
        key = match[1]
        hint = f"Write {_GROUP_HINTS[key]}…" if key in _GROUP_HINTS else did_you_mean(key, known)
        return f"There is no key or group '{key}'. {hint}"
    if isinstance(error, OverrideParseException):
        return f"{error.override} cannot be read. Quote an unusual value twice: 'key=\"a, b\"'."
    options = getattr(error, "options", None)
    if options and (missing := getattr(error, "missing_cfg_file", None)):
        group, _, choice = missing.rpartition("/")
        return f"There is no {group}={choice}. {did_you_mean(choice, options)}"
    return message

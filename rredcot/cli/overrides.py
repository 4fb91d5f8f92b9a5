"""Reading the command line as users mean it."""

import re
from collections.abc import Iterable
from pathlib import Path

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import OverrideParseException
from omegaconf.errors import GrammarParseError, InterpolationKeyError

from rredcot.credentials import moved_to_environment
from rredcot.errors import RredcotError, did_you_mean

_DOTTED = re.compile(r"\+?(?!hydra\.)([A-Za-z_]\w*(?:\.\w+)+=.*)", re.DOTALL)
_OVERRIDE = re.compile(r"~|[+\w][\w+./@]*=")
_ONE_OF = {
    *("model", "dataset", "segmenter", "estimator", "sigma", "objective"),
    *("verifier", "reward", "environment", "rollout"),
}
_ON_TOP = ("+recipe=", "+arm=")
_BY_PATH = {
    "model": "model=hf model.path",
    "dataset": "dataset=file dataset.path",
    "environment": "environment=custom environment._target_",
    "eval": "eval=file eval.benchmarks.file.path",
}
_GROUP_HINTS = {name: f"+{name}=" for name in ("experiment", "recipe", "arm", "sweep")}


def lenient(arguments: Iterable[str]) -> list[str]:
    """Let `a.b=c` set a key that no YAML file lists, such as most of TRL's.

    The typed config then refuses a misspelt one, and knows better than Hydra what was meant.
    Flags such as `-m` go to the end, since Hydra cannot read them between overrides.
    A recipe or an arm goes after an experiment, whose groups it must override.
    """
    arguments = list(arguments)
    for argument in arguments:
        if argument.endswith("\r"):
            raise RredcotError(
                f"The argument {argument!r} ends in a carriage return, so its script has Windows "
                "line endings. Convert it, as with dos2unix."
            )
    given = [f"++{match[1]}" if (match := _DOTTED.fullmatch(a)) else a for a in arguments]
    given = [part for argument in given for part in _rewards(_without_secret(argument))]
    return sorted(given, key=lambda a: (not _OVERRIDE.match(a), a.startswith(_ON_TOP)))


def _without_secret(argument: str) -> str:
    """Hydra, W&B and Slurm all record a command's words."""
    if not _DOTTED.fullmatch(argument.lstrip("+")):
        return argument
    [override] = OverridesParser.create().parse_overrides([argument])
    value = None if override.is_sweep_override() else override.value()
    reference = moved_to_environment(override.key_or_group, value)
    return argument if reference == value else f"++{override.key_or_group}={reference}"


def _rewards(argument: str) -> list[str]:
    """Hydra would merge `reward=[a,b]` into one reward, the last."""
    if not (match := re.fullmatch(r"reward=\[([\w\s]+(?:,[\w\s]+)+)\]", argument)):
        return [argument]
    names = [name.strip() for name in match[1].split(",")]
    return ["reward=sum", *(f"+reward@reward.{name}={name}" for name in names)]


def named_keys(overrides: Iterable[str]) -> list[str]:
    return [re.split("[=@]", override.lstrip("+~"))[0] for override in overrides]


def check_choices(overrides: Iterable[str]) -> None:
    for override in overrides:
        if (match := re.match(r"(\w+)=\[.*,", override)) and match[1] in _ONE_OF:
            raise RredcotError(
                f"{override} would use the last alone. Choose one, or sweep with -m "
                f"{match[1]}=a,b. Several rewards need a command of their own."
            )


def swept_overrides(sweep: Path, overrides: Iterable[str]) -> tuple[str, ...]:
    """Return those of a job's overrides in which the jobs of its sweep differ."""
    stored = sweep / "multirun.yaml"  # Hydra writes it before any job starts.
    hydra = yaml.safe_load(stored.read_bytes())["hydra"] if stored.exists() else {}
    listed = hydra.get("sweeper", {}).get("params") or {}
    words = [*hydra.get("overrides", {}).get("task", ()), *(f"{k}={v}" for k, v in listed.items())]
    parsed = OverridesParser.create().parse_overrides(words)
    keys = {each.key_or_group for each in parsed if each.is_sweep_override()}
    plain = (override.lstrip("+") for override in overrides)
    return tuple(override for override in plain if re.split("[=@]", override)[0] in keys)


def explain(error: Exception, known: Iterable[str]) -> str:
    """Return Hydra's complaint, without its advice to add an unknown key with `+`."""
    message = str(error).split("Config search path:")[0].strip()
    if match := re.search(r"Could not override '([^']+)'\.", message):
        key = match[1]
        hint = f"Write {_GROUP_HINTS[key]}…" if key in _GROUP_HINTS else did_you_mean(key, known)
        return f"There is no key or group '{key}'. {hint}"
    cause = error.__cause__ or error
    if isinstance(cause, GrammarParseError | InterpolationKeyError) and cause.full_key:
        return (
            f"{cause.full_key} holds a ${{…}} that names no other key. Where that is text, as in "
            "LaTeX, write \\${ for ${."
        )
    if isinstance(error, OverrideParseException):
        return f"{error.override} cannot be read. Quote an unusual value twice: 'key=\"a, b\"'."
    if missing := getattr(error, "missing_cfg_file", None):
        group, _, choice = missing.partition("/")
        options = getattr(error, "options", None)
        if group in _BY_PATH and (
            not options or re.search(r"[./]", choice) or Path(choice).exists()
        ):
            return f"{group}= names a preset. For your own, write {_BY_PATH[group]}={choice}"
        if options:
            group, _, choice = missing.rpartition("/")
            return f"There is no {group}={choice}. {did_you_mean(choice, options)}"
    return message

"""Reading the command line as users mean it, and saying what is wrong with it."""

import re
from collections.abc import Iterable
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf import OmegaConf
from omegaconf.errors import GrammarParseError, InterpolationKeyError, MissingMandatoryValue

from rredcot.errors import RredcotError, did_you_mean
from rredcot.runs.credentials import moved_to_environment
from rredcot.settings import Raw

# The wheel holds conf/ inside the package; a checkout has it at the top.
CONF = next(p / "conf" for p in Path(__file__).resolve().parents if (p / "conf").is_dir())

_DOTTED = re.compile(r"(?!hydra\.)[A-Za-z_]\w*(\.\w+)+=")
_OVERRIDE = re.compile(r"~|[+\w][\w+./@]*=")
_SEVERAL_REWARDS = re.compile(r"reward=\[([\w\s]+(?:,[\w\s]+)+)\]")
_ADDED_GROUPS = ("experiment", "recipe", "arm", "sweep")
# How to name something of one's own, in the groups where users try a path for a preset.
_BY_PATH = {
    "model": "model=hf model.path",
    "dataset": "dataset=file dataset.path",
    "environment": "environment=custom environment._target_",
    "eval": "eval=file eval.benchmarks.file.path",
}


def lenient(arguments: Iterable[str]) -> list[str]:
    """Return the command's words as Hydra needs them.

    `a.b=c` may set a key that no YAML file lists, such as most of TRL's. The typed config then
    refuses a misspelt one, and knows better than Hydra what was meant.
    """
    words = []
    for argument in arguments:
        if _DOTTED.match(argument.lstrip("+")):
            words.append("++" + _without_secret(argument.lstrip("+")))
        elif match := _SEVERAL_REWARDS.fullmatch(argument):  # Hydra would keep only the last.
            names = re.findall(r"\w+", match[1])
            words += ["reward=sum", *(f"+reward@reward.{name}={name}" for name in names)]
        elif (match := re.fullmatch(r"(\w+)=null", argument)) and (CONF / match[1]).is_dir():
            choices = ", ".join(sorted(file.stem for file in (CONF / match[1]).glob("*.yaml")))
            raise RredcotError(f"There is no {argument}. Choose one of {choices}.")
        else:
            words.append(argument)
    # A recipe or an arm goes after an experiment, whose groups it must override.
    words.sort(key=lambda word: word.startswith(("+recipe=", "+arm=")))
    # Flags such as `-m` go last, since Hydra cannot read them between overrides.
    return sorted(words, key=lambda word: not _OVERRIDE.match(word))


def _without_secret(word: str) -> str:
    """Replace a secret by a reference to it, since Hydra, W&B and Slurm record the command."""
    override = OverridesParser.create().parse_override(word)
    value = None if override.is_sweep_override() else override.value()
    reference = moved_to_environment(override.key_or_group, value)
    return word if reference == value else f"{override.key_or_group}={reference}"


def named_keys(overrides: Iterable[str]) -> list[str]:
    """Return the key or group that each override sets."""
    return [re.split("[=@]", override.lstrip("+~"))[0] for override in overrides]


def swept_overrides(overrides: list[str], hydra: Raw) -> list[str]:
    """Return those of a job's overrides that vary in its sweep, whose Hydra config is given."""
    listed = hydra["sweeper"].get("params") or {}
    words = [*hydra["overrides"]["task"], *(f"{key}={value}" for key, value in listed.items())]
    parsed = OverridesParser.create().parse_overrides(words)
    keys = {each.key_or_group for each in parsed if each.is_sweep_override()}
    return [word.lstrip("+") for word in overrides if keys.intersection(named_keys([word]))]


def check_choices(overrides: Iterable[str]) -> None:
    """Refuse a list of choices for a group, which Hydra would merge. Two groups do add up."""
    for override in overrides:
        if re.match(r"(?!eval=|logger=)\w+=\[.*,", override):
            raise RredcotError(
                f"{override} would use the last alone. Choose one, or sweep with -m and no "
                "brackets. Several rewards need a command of their own."
            )


def explain(error: Exception) -> str:
    """Return Hydra's or OmegaConf's complaint in the command's own terms."""
    message, cause = str(error).split("Config search path:")[0].strip(), error.__cause__ or error
    if match := re.search(r"Could not override '([^']+)'\.", message):
        key = match[1]
        known = [*map(str, OmegaConf.load(CONF / "config.yaml")), *(p.stem for p in CONF.iterdir())]
        hint = f"Write +{key}=…" if key in _ADDED_GROUPS else did_you_mean(key, known)
        return f"There is no key or group '{key}'. {hint}"
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is not set. Add {error.full_key}=… to the command."
    if isinstance(cause, GrammarParseError | InterpolationKeyError) and cause.full_key:
        return (
            f"{cause.full_key} holds a ${{…}} that names no other key. Where that is text, as in "
            "LaTeX, write \\${ for ${."
        )
    if isinstance(error, OverrideParseException):
        return f"{error.override!r} cannot be read. Quote an unusual value twice: 'key=\"a, b\"'."
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, choice = error.missing_cfg_file.partition("/")
        if error.options:
            message = f"There is no {group}={choice}. {did_you_mean(choice, error.options)}"
        if group in _BY_PATH:
            message += f" For one of your own, write {_BY_PATH[group]}={choice}"
    return message

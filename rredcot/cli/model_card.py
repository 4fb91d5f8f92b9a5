"""An exported model's README.md. It is made to be published, so it tells nothing of the machine."""

import json
import os
import re
import shlex
from operator import itemgetter
from pathlib import Path
from textwrap import indent
from typing import Any

import yaml
from hydra import compose
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import OmegaConf

from rredcot.cli.build import MIXTURE
from rredcot.cli.overrides import CONF
from rredcot.errors import masked, never_print, printable
from rredcot.evaluation.scores import BENCHMARK_ACCURACY, ungraded_remark
from rredcot.evaluation.statistics import Interval
from rredcot.files import Journal
from rredcot.models.adapters import is_adapter
from rredcot.models.locate import is_hub_id
from rredcot.models.model import Model
from rredcot.report.formats import ABSENT, to_markdown
from rredcot.report.runs import is_plain_grpo, overlap_notes
from rredcot.runs import migrations
from rredcot.runs.credentials import is_secret
from rredcot.runs.identity import differences, identity, is_free
from rredcot.settings import Raw, dotted

_MASKED = "MASKED"
# In a text: a URL, or a path from the root or the home folder. Not `a/b/c` or `</think>`.
_PLACE = r"\w+://\S+|(?<![\w<)}$])(~|\.*/[\w.@+-]+)(/[\w.@+-]+)+"
# A whole value that may be a path: a word with a slash in it, or any text that begins as one.
_PATH = re.compile(r"[\w.@+~/-]+/[\w.@+/-]*|(~|\.*/[\w.-]+)/.*")
_METHOD = ("recipe", "estimator", "segmenter", "sigma", "objective", "sampler", "reward")


class Redactor:
    """Takes paths, URLs, user names and secrets out of a run's settings."""

    def __init__(self, config: Raw) -> None:
        settings = dict(dotted(config))
        for key, value in (settings | dict(os.environ)).items():
            if is_secret(key, value):
                never_print(str(value))
        # The run may have been made under another account than this one.
        users = {*re.findall(r"/(?:home|Users)/([\w.-]+)", str(config)), os.getenv("USER", "")}
        users.add(os.path.expanduser("~").rpartition("/")[2])  # noqa: PTH111 (it never raises)
        names = [rf"(?<![a-z]){re.escape(user)}(?![a-z])" for user in users - {"", "root", "user"}]
        self.private = re.compile("|".join([_PLACE, *names]), re.IGNORECASE)
        # A user's own class may take a secret under any name.
        self.own_sections = tuple(
            key.removesuffix("_target_")
            for key, target in settings.items()
            if key.endswith("_target_") and not str(target).startswith("rredcot.")
        )

    def text(self, text: str) -> str:
        return self.private.sub(_MASKED, masked(text))

    def value(self, key: str, value: Any) -> Any:
        """Return a setting as the card may show it. Of a path, only the last name is left."""
        if isinstance(value, list):
            return [self.value(key, item) for item in value]
        is_own = key.startswith(self.own_sections) and not key.endswith("_target_")
        if isinstance(value, dict) or is_secret(key, value) or (is_own and isinstance(value, str)):
            return _MASKED
        if not isinstance(value, str) or (key.endswith(".repo") and is_hub_id(value)):
            return value
        is_path = key.endswith(("path", "dir", "file")) or _PATH.fullmatch(value)
        return self.text(Path(value).name if is_path and "://" not in value else value)


def model_card(
    run: Path, step: int, start: Model, hub_id: str | None, folder: Path, stops: list[str]
) -> str:
    """Return the card for a step of a run, exported to `folder`. `start` is the run's base."""
    config, choices = migrations.stored_config(run), migrations.stored_choices(run)
    redactor = Redactor(config)
    base = hub_id or redactor.value("model.path", start.path)
    dataset = config["dataset"]
    parts = dataset["parts"].values() if dataset["_target_"] == MIXTURE else [dataset]
    metadata = {
        "base_model": hub_id,
        "datasets": [part["repo"] for part in parts if is_hub_id(part.get("repo", ""))],
        "library_name": "peft" if is_adapter(folder) else "transformers",
        "pipeline_tag": "text-generation",
        "tags": ["rredcot", "trl", "grpo"],
    }
    method = _name_of_method(config)
    chosen = ", ".join(f"{group}={choices[group]}" for group in _METHOD if group in choices)
    facts = [
        ["Base model", f"{base} {start.revision or ''}" if hub_id else f"{base} (a local model)"],
        ["Data", "; ".join(_describe(part, redactor) for part in parts)],
        ["Method", f"{method}: {redactor.text(chosen)}"],
        ["Checkpoint", f"step {step}"],
    ]
    if is_adapter(folder):
        facts.append(["Weights", f"a LoRA adapter, trained on the base with dtype={start.dtype}"])
    elif start.lora.rank:
        facts.append(["Weights", "LoRA merged in float32. Give vLLM --dtype float32."])
    prompt = {
        "system": redactor.text(start.prompt.system or ""),
        "user": redactor.text(start.prompt.user),
        "chat_template_kwargs": {
            name: redactor.value(name, value) for name, value in start.template_kwargs.items()
        },
        "stop_strings": stops,
    }

    # An indented block, unlike a fenced one, cannot be closed by the text in it.
    sections = [
        f"---\n{_yaml(metadata)}---",
        f"# A model trained with {method}",
        "Trained by rredcot, an implementation of [RREDCoT](https://arxiv.org/abs/2606.06475).",
        to_markdown([["", ""], *facts], []).replace("-:|", "--|", 1),  # Aligned left.
        "## Prompt\n\nIn these messages, `{problem}` stands for the question.",
        indent(_yaml(prompt), "    "),
        "## Scores",
        _scores(run, step, redactor),
        "## Command\n\nThese are the settings that decide the result, less folders and secrets.",
        indent(_command(config, choices, base, redactor), "    "),
    ]
    return printable("\n\n".join(section.rstrip() for section in sections)) + "\n"


def _name_of_method(config: Raw) -> str:
    settings = dict(dotted(config))
    is_supervised = settings.pop("objective.supervised_weight", 0)
    name = "GRPO" if is_plain_grpo(settings) else "RREDCoT"
    return f"{name} and a supervised term" if is_supervised else name


def _yaml(values: Raw) -> str:
    given = {key: value for key, value in values.items() if value}
    return yaml.safe_dump(given, allow_unicode=True, sort_keys=False)


def _describe(dataset: Raw, redactor: Redactor) -> str:
    """Return a line such as `Preset: repo openai/gsm8k, split train, weight 0.7`."""
    keys = "repo", "subset", "split", "path", "task", "weight"
    said = [f"{key} {redactor.value(f'.{key}', dataset[key])}" for key in keys if dataset.get(key)]
    return f"{dataset['_target_'].rpartition('.')[2]}: {', '.join(said)}"


def _scores(run: Path, step: int, redactor: Redactor) -> str:
    """Return a table of each benchmark's accuracy at this step, beside the starting model's."""
    history = Journal(run / "evaluations.jsonl", itemgetter("step"))

    def score(line: Raw, benchmark: str, metric: str) -> str:
        found = {name.removeprefix(f"eval/{benchmark}/"): value for name, value in line.items()}
        if metric not in found:
            return ABSENT
        interval = Interval(found[metric], found[f"{metric}_low"], found[f"{metric}_high"])
        return f"{interval}{ungraded_remark(found['timeouts'] + found.get('errors', 0))}"

    rows = [["benchmark", "metric", "questions", "step 0", f"step {step}"]]
    for name in history.get(step, ()):
        if match := re.match(BENCHMARK_ACCURACY, name):
            benchmark, metric = match.groups()
            questions = str(history[step][f"eval/{benchmark}/questions"])
            scores = [score(history.get(each, {}), benchmark, metric) for each in (0, step)]
            rows.append([redactor.text(benchmark), metric, questions, *scores])
    if len(rows) == 1:
        return "This checkpoint was not evaluated."
    notes = ["95% intervals over questions.", *map(redactor.text, overlap_notes(run))]
    return to_markdown(rows, notes)


def _command(config: Raw, choices: Raw, base: str, redactor: Redactor) -> str:
    """Return the groups that the run chose, and each setting that differs from their defaults.

    Unlike the typed command, this needs none of the user's YAML files, and covers every resume.
    """
    words = [
        f"{group}={choice}"
        for group, choice in choices.items()
        if group in config and not is_free(group) and (CONF / group / f"{choice}.yaml").exists()
    ]
    defaults: Any = OmegaConf.to_container(compose("config", words), resolve=True)
    settings = identity(config)
    for key in differences(identity(defaults), settings):
        if any(other.startswith(f"{key}.") for other in settings):  # Its own keys follow.
            continue
        value = redactor.value(key, settings.get(key))
        # An export holds the template itself.
        value = {"model.path": base, "model.chat_template": "chat_template.jinja"}.get(key, value)
        # These names are the user's.
        key = re.sub(r"((?<=benchmarks\.)|(?<=parts\.))[^.]+", lambda m: redactor.text(m[0]), key)
        words.append(f"{key}={_in_hydras_grammar(value)}")
    return " \\\n  ".join(["python -m rredcot.run", *map(shlex.quote, words)])


def _in_hydras_grammar(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_in_hydras_grammar, value))}]"
    if not isinstance(value, str):
        return json.dumps(value)
    if re.fullmatch(r"[a-zA-Z][\w./-]*", value):
        return value
    return QuotedString(value.replace("${", r"\${"), Quote.double).with_quotes()

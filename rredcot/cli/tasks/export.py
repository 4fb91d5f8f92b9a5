"""`task=export`: a run's checkpoint as a model folder with its card, and optionally on the Hub."""

import json
import logging
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from safetensors import SafetensorError

from rredcot.cli.config import Config, ExportOptions
from rredcot.cli.job import Job
from rredcot.cli.model_card import model_card
from rredcot.errors import RredcotError
from rredcot.files import iter_jsonl, read_json, write_json, write_text
from rredcot.models.adapters import ADAPTER, base_of, copy_adapter, is_adapter, merge
from rredcot.models.locate import hub_snapshot, is_hub_id
from rredcot.models.model import Model
from rredcot.models.sampling import stop_strings_in
from rredcot.runs import migrations
from rredcot.runs.best import VALIDATION_ACCURACY, best_step
from rredcot.runs.console import say
from rredcot.settings import Raw
from rredcot.training.checkpoints import checkpoints, is_whole, step_of

log = logging.getLogger(__name__)

# Matches `key=value` where a library has noted the place that it loaded something from.
_LOCATION = re.compile(r"\w*_(path|file|dir)=|\w*=~?/[\w.-]+/")


def check(config: Config) -> None:
    if any(Path(config.output_dir).expanduser().glob("[!.]*")):
        raise RredcotError(f"{config.output_dir} holds other files. Choose an empty output_dir.")
    if not config.export.run:
        raise RredcotError("task=export needs a training run. Add export.run=FOLDER.")


def run(job: Job) -> None:
    options, output = job.config.export, job.folder.path
    export = Export(options)
    repo = options.repo and _empty_repo(options.repo, options.private)
    # A failure must not leave a folder that looks like a model.
    with TemporaryDirectory(prefix=".partial-", dir=output) as partial:
        try:
            export.write(Path(partial))
        except (OSError, SafetensorError) as error:
            raise RredcotError(f"{output} could not be written ({error}). Make room.") from error
        files = [file.rename(output / file.name) for file in sorted(Path(partial).iterdir())]
    (output / ".lock").unlink()
    say(f"Step {export.step} of {export.run} is exported to {output}")
    if repo:
        from huggingface_hub import HfApi

        # Only what was written goes up, not the hidden files that the folder may have held.
        patterns = [f"{file.name}/*" if file.is_dir() else file.name for file in files]
        with _explaining_hub_errors(f"{output} is whole, so try: hf upload {repo} {output}"):
            HfApi().upload_folder(repo_id=repo, folder_path=output, allow_patterns=patterns)
        say(f"Uploaded to {repo}")


class Export:
    """The checkpoint that the options choose. Making one checks them, and loads no weights.

    Attributes:
        start: The model that the run began with.
        hub_id: Its id, unless it is a local one.
        checkpoint: `final/` or `checkpoint-N/`.
        adapter: The checkpoint's LoRA adapter, if it has one.
        recorded: What that says of its base.
    """

    def __init__(self, options: ExportOptions) -> None:
        self.options, self.run = options, Path(str(options.run)).expanduser()
        starts = migrations.starts(self.run)
        self.config = migrations.stored_config(self.run) if starts else {}
        if self.config.get("task") != "train":
            raise RredcotError(
                f"export.run={self.run} is no training run. Give the output_dir of one, and choose "
                "its step with export.checkpoint."
            )
        self.step, self.checkpoint = _chosen(self.run, self.config, options.checkpoint)
        self.adapter = next(filter(is_adapter, [self.checkpoint, self.checkpoint / ADAPTER]), None)
        if options.adapter and not self.config["model"]["lora"]["rank"]:
            raise RredcotError(f"{self.run} has trained no LoRA adapter. Leave out export.adapter.")
        if not (self.adapter or (self.checkpoint / "config.json").exists()):
            raise RredcotError(
                f"{self.checkpoint} holds no whole model, as when FSDP saves only shards. Export "
                "the last step of the finished run, or train with FULL_STATE_DICT."
            )
        for file in self.checkpoint.rglob("*.safetensors"):
            if not is_whole(file):
                raise RredcotError(f"{file} is cut short. Restore it, or export another step.")

        # The demo's model is a subclass, with keys that a checkpoint has no use for.
        start = Model(**{field.name: self.config["model"][field.name] for field in fields(Model)})
        self.recorded = base_of(self.adapter) if self.adapter else {}
        start = replace(start, attention="sdpa", dtype=self.recorded.get("dtype", start.dtype))
        commit = starts[0].get("model_commit")
        if options.base and options.base != start.path:
            self.start = replace(start, path=options.base, revision=None)
        else:  # The Hub's branch may have moved on.
            self.start = replace(start, revision=commit or start.revision)
        # A relative path can look like an id, so it takes more to show that it is one.
        path = self.start.path
        is_known = options.base or commit or hub_snapshot(path, self.start.revision)
        self.hub_id = path if is_known and is_hub_id(path) else None

    def write(self, folder: Path) -> None:
        """Write the tokenizer, the weights, the settings for generation and the card."""
        from transformers import GenerationConfig

        if (self.checkpoint / "tokenizer_config.json").exists():
            whole = self._base() if is_adapter(self.checkpoint) else self._saved()
            chat = whole.chat_from(self.checkpoint)
        else:
            chat = self._base().chat()
        chat.tokenizer.save_pretrained(folder)
        if self.adapter and self.options.adapter:
            copy_adapter(self.adapter, folder)
        else:
            self._write_model(folder)

        # The base's own settings, such as a repetition penalty, had no part in the run.
        sampling = (self.config["eval"] or self.config["model"])["sampling"]
        stops = stop_strings_in(self.config["trainer"].get("generation_kwargs"))
        stops = stops or chat.stop_strings
        GenerationConfig(
            bos_token_id=chat.tokenizer.bos_token_id,
            pad_token_id=chat.tokenizer.pad_token_id,
            eos_token_id=chat.eos_ids,
            stop_strings=stops or None,
            **(sampling | {"do_sample": True} if sampling["temperature"] else {}),
        ).save_pretrained(folder)

        for file in folder.glob("*config.json"):
            config = json.loads(file.read_bytes(), object_hook=_without_locations)
            if file.name == "adapter_config.json":
                revision = self.hub_id and self.start.revision
                config |= {"base_model_name_or_path": self.hub_id, "revision": revision}
                if not self.hub_id:
                    log.warning("The adapter names no base. export.base=HUB_ID would name one.")
            write_json(file, config)
        card = model_card(self.run, self.step, self.start, self.hub_id, folder, stops)
        write_text(folder / "README.md", card)

    def _write_model(self, folder: Path) -> None:
        from transformers.utils import cached_file

        # An adapter without its base's dtype is from a release that merged in half precision.
        if self.adapter and (is_adapter(self.checkpoint) or "dtype" not in self.recorded):
            model = merge(self._base().load(place=False), self.adapter)
        else:
            saved = self._saved()
            dtype: Any = str(saved.config().dtype).removeprefix("torch.")
            model = replace(saved, dtype=dtype).load(place=False)
        model.config.use_cache = True  # Training has turned it off.
        model.save_pretrained(folder)
        if hasattr(model.config, "vision_config"):  # vLLM needs its processor, even for text.
            base = self._base()
            for name in "preprocessor_config.json", "processor_config.json":
                with suppress(OSError):
                    shutil.copy(str(cached_file(base.locate(), name, **base.pinned())), folder)

    def _saved(self) -> Model:
        return replace(self.start, path=str(self.checkpoint), revision=None)

    def _base(self) -> Model:
        """Return the starting model, from wherever it is now."""
        if self.hub_id:
            return self.start
        places = [self.run / "base", self.recorded.get("path", self.start.path), self.start.path]
        for place in [self.options.base] if self.options.base else places:
            if Path(place).expanduser().exists():
                return replace(self.start, path=str(place))
        raise RredcotError(
            f"The starting model {self.start.path} is needed, and is not there. Give its folder "
            "or Hub id in export.base."
        )


def _chosen(run: Path, config: Raw, wanted: int | str | None) -> tuple[int, Path]:
    """Return the step that `export.checkpoint` means, and the folder with its weights."""
    saved = {step_of(checkpoint): checkpoint for checkpoint in checkpoints(run)}
    # While a run is being extended it has no summary, and its `final/` is of an earlier step.
    summary = read_json(run / "summary.json") if (run / "summary.json").exists() else {}
    if summary and (run / "final").exists():
        saved[summary["steps"]] = run / "final"
    if not saved:
        raise RredcotError(f"{run} holds no checkpoint. Go on with it by resume=true.")
    choices = f"Set export.checkpoint to last, or to one of the steps {sorted(saved)}."

    # Test benchmarks choose no checkpoint, unless the run has asked for that.
    is_validated = any(
        VALIDATION_ACCURACY in line for line in iter_jsonl(run / "evaluations.jsonl")
    )
    best = summary.get("best_step")
    if best is None and (is_validated or config["trainer"].get("save_strategy") == "best"):
        best = best_step(run, 0, *saved)
    if wanted == "best" and best is None:
        raise RredcotError(f"{run} has no best checkpoint without dataset.validation. {choices}")
    step = best if wanted in ("best", None) else wanted
    if step == 0 and best == 0:
        raise RredcotError(f"No checkpoint of {run} beat the starting model. {choices}")
    if step in ("last", None):
        step = max(saved)
    if step not in saved:
        raise RredcotError(f"{run} has no checkpoint of step {step}. {choices}")
    return step, saved[step]


def _without_locations(section: dict) -> dict:
    return {
        key: value
        for key, value in section.items()
        if not (isinstance(value, str) and _LOCATION.match(f"{key}={value}"))
    }


def _empty_repo(name: str, private: bool) -> str:
    """Create the repository if need be, which proves the name and the login. Return its full id."""
    from huggingface_hub import HfApi

    api = HfApi(token=True)
    with _explaining_hub_errors("Check export.repo, and run `hf auth login` with a write token"):
        repo = api.create_repo(name, private=private, exist_ok=True).repo_id
        info = api.model_info(repo)
    if private and not info.private:
        raise RredcotError(f"{repo} is public. To publish there, add export.private=false.")
    if any(file.rfilename != ".gitattributes" for file in info.siblings or ()):
        raise RredcotError(f"{repo} holds files already. Name a new or empty one in export.repo.")
    return repo


@contextmanager
def _explaining_hub_errors(fix: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The HTTP client, and so its errors, vary with the version.
        cause = " ".join(str(error).split())
        raise RredcotError(f"Cannot upload to the Hub ({cause:.300}). {fix}.") from None

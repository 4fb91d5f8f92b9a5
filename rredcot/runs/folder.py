"""The run folder: one writer, and never overwritten.

A folder that holds anything but a config needs `resume=true`, and then the same method.
"""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import yaml
from filelock import FileLock, Timeout

from rredcot.data.history import CURRENT_READING
from rredcot.errors import RredcotError
from rredcot.files import FORMAT_VERSION, read_json, write_json, write_text
from rredcot.runs import console, ranks, resume
from rredcot.runs.provenance import provenance
from rredcot.training.checkpoints import checkpoints

log = logging.getLogger(__name__)

_NOT_RESULTS = {"config.yaml", "provenance.json", "run.log", "wandb", "wandb_id.txt"}


class RunFolder:
    """Entering checks and locks the folder. Nothing else is written before `begin`."""

    def __init__(self, raw: dict[str, Any], choices: dict[str, Any]) -> None:
        self.raw, self.choices = raw, choices
        self.path = Path(raw["output_dir"]).expanduser()
        self.resumed = False
        self._changed: dict[str, tuple[Any, Any]] = {}
        self._data: dict[str, Any] = {}
        self._lock = FileLock(self.path / ".lock")
        self._log: logging.Handler | None = None

    def __enter__(self) -> Self:
        if ranks.is_main():
            self._claim()
        self.resumed, self._changed = ranks.agree((self.resumed, self._changed))
        return self

    def __exit__(self, *error: object) -> None:
        if self._log:
            logging.getLogger("rredcot").removeHandler(self._log)
            self._log.close()
        if self._lock.is_locked:
            self._lock.release()
            if all(path.name == ".lock" for path in self.path.iterdir()):  # It never began.
                (self.path / ".lock").unlink(missing_ok=True)
                self.path.rmdir()

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    def is_finished(self) -> bool:
        """Whether this is a finished training run, resumed with no more steps asked for."""
        same = self.raw["task"] == "train" and "trainer.max_steps" not in self._changed
        return ranks.agree(self.resumed and same and (self / "summary.json").exists())

    def check_data(self, data: Mapping[str, Any]) -> None:
        """`data` is what `Rows.about` says. It is recorded, and must be the same on a resume."""
        self._data = dict(data)
        if not self.resumed:
            return
        first = read_json(self / "provenance.json")
        # A release that resumed the run by other rules saw other rows.
        reading = resume.recorded_reading(first)
        records = [first, *first.get("resumes", [])]
        alike = [record for record in records if resume.recorded_reading(record) == reading]
        latest = alike[-1].get("data", {}).get("fingerprint")
        if latest is None:
            log.info("This run recorded no fingerprint, so its data is taken to be the same.")
        elif latest != data.get("fingerprint") and self.raw["resume"] == "anyway":
            log.warning("The data has changed since the run in %s last read it.", self.path)
        elif latest != data.get("fingerprint"):
            raise RredcotError(
                f"The data has changed since the run in {self.path} last read it. Restore the "
                "data, or go on with the new rows by resume=anyway."
            )

    def begin(self, model_commit: str | None = None) -> None:
        """Record the config and the machine. Call it once the input has been checked."""
        if not ranks.is_main():
            return
        record = provenance() | {"choices": self.choices, "data": self._data}
        record["model_commit"] = model_commit
        reading = resume.reading_of(self.path, resume=bool(self.raw["resume"]))
        record["reading"] = reading
        stored = record
        if self.resumed and (self / "provenance.json").exists():
            first = read_json(self / "provenance.json")
            if first.get("model_commit") not in (None, model_commit):
                log.warning("The model on the Hub has changed since %s.", first["model_commit"])
            stored = first | {"resumes": [*first.get("resumes", []), record]}
        (self / "summary.json").unlink(missing_ok=True)
        write_json(self / "provenance.json", stored)
        text = yaml.safe_dump(self.raw, sort_keys=False, allow_unicode=True)
        write_text(self / "config.yaml", text)
        self._log = logging.FileHandler(self / "run.log", "a", "utf-8", errors="backslashreplace")
        self._log.setFormatter(console.Printable("%(asctime)s %(levelname)s %(message)s"))
        logging.getLogger("rredcot").addHandler(self._log)
        if reading < CURRENT_READING:
            log.info("This run reads its rows and templates by the rules that it began with.")

    def finish(self, results: dict[str, Any]) -> None:
        """Write summary.json, which marks the run as finished."""
        if ranks.is_main():
            about = {key: self.raw[key] for key in ("task", "name", "seed")}
            head = {"format_version": FORMAT_VERSION, **about, "choices": self.choices}
            write_json(self / "summary.json", head | results)

    def _claim(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(timeout=0)
        except Timeout:
            raise RredcotError(
                f"Another run is writing to {self.path}. Stop it, or choose another output_dir."
            ) from None
        except OSError as error:
            raise RredcotError(
                f"output_dir={self.path} cannot be written ({error.strerror}). Choose another."
            ) from None
        try:
            self._check_contents()
        except RredcotError:
            self._lock.release()
            raise

    def _check_contents(self) -> None:
        names = {path.name for path in self.path.iterdir() if not path.name.startswith(".")}
        ours = "provenance.json" in names
        if not (names - _NOT_RESULTS if ours else names):
            if self.raw["resume"]:
                log.info("%s holds nothing to resume, so the run starts anew.", self.path)
            return
        if not ours:
            raise RredcotError(f"{self.path} holds other files. Choose an empty output_dir.")
        if not self.raw["resume"]:
            raise RredcotError(
                f"{self.path} holds a run already. Add resume=true to go on with it, or choose "
                "another output_dir."
            )
        self._check_same_method()
        self.resumed = True

    def _check_same_method(self) -> None:
        saved = resume.stored_config(self.path)
        self._changed, refused = resume.changes(saved, self.raw), resume.refused(saved, self.raw)
        processes = read_json(self / "provenance.json")["processes"]
        if processes != ranks.count():
            refused["the number of processes"] = (processes, ranks.count())
        if causes := [f"{key} was {old} and is now {new}" for key, (old, new) in refused.items()]:
            raise RredcotError(
                f"The run in {self.path} cannot be resumed with other settings: "
                f"{'; '.join(causes[:5])}. Give resume=true and output_dir alone to go on with "
                "its own, or choose another output_dir."
            )
        steps = self._changed.get("trainer.max_steps") if self.raw["task"] == "train" else None
        if steps and (self / "final").exists() and not checkpoints(self.path):
            raise RredcotError(
                f"The run in {self.path} saved no checkpoint to go on from. Start a new run with "
                f"model.path={self / 'final'}."
            )
        if steps:
            log.info("trainer.max_steps goes from %s to %s; a decaying rate follows it.", *steps)

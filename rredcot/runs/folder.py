"""The run folder: one writer, and never overwritten.

A folder that holds anything but a config needs `resume=true`, and then the same method.
"""

import logging
from logging.handlers import MemoryHandler
from pathlib import Path
from typing import Any, Self

import yaml
from filelock import FileLock, Timeout

from rredcot.data.rows import Rows, as_record
from rredcot.errors import RredcotError
from rredcot.files import FORMAT_VERSION, read_json, write_json, write_jsonl, write_text
from rredcot.identity import with_defaults
from rredcot.runs import console, ranks, resume
from rredcot.runs.provenance import provenance
from rredcot.training.checkpoints import checkpoints, step_of

log = logging.getLogger(__name__)

_NOT_RESULTS = {"config.yaml", "provenance.json", "rows.jsonl", "run.log", "wandb", "wandb_id.txt"}


class RunFolder:
    """Entering checks and locks the folder. Nothing else is written before `begin`."""

    def __init__(self, raw: dict[str, Any], choices: dict[str, Any]) -> None:
        self.raw, self.choices = with_defaults(raw), choices
        self.path = Path(raw["output_dir"]).expanduser()
        self.resumed = False
        self._has_other_steps = False
        self._weights: str | None = None
        self._rows = Rows([])
        self._lock = FileLock(self.path / ".lock")
        # Messages wait here until `begin` opens run.log.
        self._log = MemoryHandler(capacity=1, flushOnClose=False)

    def __enter__(self) -> Self:
        if ranks.is_main():
            self._claim()
        self.resumed, self._has_other_steps = ranks.agree((self.resumed, self._has_other_steps))
        logging.getLogger("rredcot").addHandler(self._log)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        # After an OSError the disk may be full.
        if isinstance(error, Exception) and not isinstance(error, OSError):
            if not ranks.is_main() and (self / "run.log").exists():
                self.open_log()
            console.failure(error)
        logging.getLogger("rredcot").removeHandler(self._log)
        if self._log.target:
            self._log.target.close()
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
        same = self.raw["task"] == "train" and not self._has_other_steps
        return ranks.agree(self.resumed and same and (self / "summary.json").exists())

    def check_data(self, rows: Rows) -> None:
        """Note the rows for `begin` to record. On a resume, they must be those of before."""
        self._rows = rows
        change = resume.change_in_data(self.path, rows) if self.resumed else None
        if change and self.raw["resume"] != "anyway":
            raise RredcotError(
                f"The data has changed since the run in {self.path} last read it: {change}. "
                "Restore the data, or go on with today's rows by resume=anyway."
            )
        if change:
            log.warning("The data has changed since the run last read it: %s.", change)

    def check_weights(self, digest: str | None) -> None:
        """What a task has saved of one model must not be completed by another at the same path."""
        self._weights = digest
        if not self.resumed:
            return
        latest = resume.starts(self.path)[-1].get("weights")
        if latest not in (None, digest) and self.raw["resume"] != "anyway":
            raise RredcotError(
                f"The model's weights have changed since the run in {self.path} read them. Choose "
                "another output_dir, or mix the results of both by resume=anyway."
            )

    def begin(self, model_commit: str | None = None) -> None:
        """Record the config, the machine and the rows. Call it once the input has been checked."""
        if not ranks.is_main():
            return
        gpus = self.raw["rollout"].get("tensor_parallel", 1)
        record = provenance(gpus) | {"choices": self.choices, "data": self._rows.about}
        record |= {"model_commit": model_commit, "weights": self._weights}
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
        if self.raw.get("task") == "train":
            write_jsonl(self / "rows.jsonl", map(as_record, self._rows.kept))
        self.open_log()

    def open_log(self) -> None:
        file = logging.FileHandler(self / "run.log", "a", "utf-8", errors="backslashreplace")
        file.setFormatter(console.Printable("%(asctime)s %(levelname)s %(message)s"))
        self._log.setTarget(file)
        self._log.flush()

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
        refused = resume.refused(saved, self.raw)
        processes = read_json(self / "provenance.json")["processes"]
        if processes != ranks.count():
            refused["the number of processes"] = (processes, ranks.count())
        if causes := [f"{key} was {old} and is now {new}" for key, (old, new) in refused.items()]:
            raise RredcotError(
                f"The run in {self.path} cannot be resumed with other settings: "
                f"{'; '.join(causes[:5])}. Give resume=true and output_dir alone to go on with "
                "its own, or choose another output_dir."
            )
        steps = [config["trainer"].get("max_steps") for config in (saved, self.raw)]
        self._has_other_steps = self.raw["task"] == "train" and steps[0] != steps[1]
        if self._has_other_steps:
            self._check_last_step_is_saved()
            log.info("trainer.max_steps goes from %s to %s; a decaying rate follows it.", *steps)

    def _check_last_step_is_saved(self) -> None:
        """Going on from an earlier step would replace `final/` by a model that knows less."""
        saved = [step_of(checkpoint) for checkpoint in checkpoints(self.path)]
        summary = self / "summary.json"
        reached = read_json(summary).get("steps", 1) if summary.exists() else 1
        if (self / "final").exists() and max(saved, default=0) < reached:
            raise RredcotError(
                f"The run in {self.path} has no checkpoint of its last step to go on from. Start a "
                f"new run with model.path={self / 'final'}."
            )

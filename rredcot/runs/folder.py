"""The run folder: it has one writer, and is never overwritten.

A folder that holds results needs `resume=true`, and then the same settings, data and weights.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from logging.handlers import MemoryHandler
from pathlib import Path

import yaml
from filelock import FileLock, Timeout

from rredcot.data.rows import Row, Rows, as_record
from rredcot.errors import RredcotError
from rredcot.files import FORMAT_VERSION, iter_jsonl, read_json, write_json, write_jsonl, write_text
from rredcot.runs import console, migrations, ranks
from rredcot.runs.identity import STEPS, differences, identity, with_defaults
from rredcot.runs.provenance import provenance
from rredcot.settings import Raw
from rredcot.training.checkpoints import checkpoints, step_of

log = logging.getLogger(__name__)
_all_messages = logging.getLogger("rredcot")

_NOT_RESULTS = {
    "config.yaml",
    "provenance.json",
    "rows.jsonl",
    "run.log",
    "server.log",
    "tensorboard",
    "validation.jsonl",
    "wandb",
    "wandb_id.txt",
}


class RunFolder:
    """A task checks its input while the folder is `claimed`, and writes nothing before `begin`."""

    def __init__(self, raw: Raw, choices: Raw) -> None:
        self.raw, self.choices = with_defaults(raw), choices
        self.path = Path(raw["output_dir"]).expanduser()
        self.resumed = self._finished = False
        self._weights: str | None = None
        self._rows = Rows([])
        self._validation: Sequence[Row] = ()
        # Messages wait here until run.log is opened.
        self._log: logging.Handler = MemoryHandler(capacity=1)

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    @contextmanager
    def claimed(self, timeout: float) -> Iterator[None]:
        """Lock and check the folder, and collect the run's messages for its log.

        The ranks first meet here, and wait up to `timeout` seconds for each other from then on.
        """
        lock = FileLock(self / ".lock")
        _all_messages.addHandler(self._log)
        try:
            ranks.agree(None, timeout)  # Once they have met, the others notice if one fails.
            if ranks.is_main():
                self._lock(lock)
                self._check_contents()
            # The default folder is named after the time, and ranks start seconds apart.
            mine = self.path, self.resumed, self._finished
            self.path, self.resumed, self._finished = ranks.agree(mine, timeout)
            yield
        except Exception as error:
            if not isinstance(error, OSError):  # The disk may be full.
                if not ranks.is_main() and (self / "run.log").exists():
                    self.open_log()
                log.critical(error, exc_info=True)
            raise
        finally:
            _all_messages.removeHandler(self._log)
            self._log.close()
            if lock.is_locked:
                lock.release()
                if all(path.name == ".lock" for path in self.path.iterdir()):  # It never began.
                    (self / ".lock").unlink(missing_ok=True)
                    self.path.rmdir()

    def is_finished(self) -> bool:
        """Whether this is a finished run, resumed with no other number of steps."""
        return self._finished

    def check_data(self, rows: Rows, validation: Sequence[Row] = ()) -> None:
        """Note the rows for `begin` to record. On a resume, they must be those of before."""
        self._rows, self._validation = rows, validation
        if self.resumed and (change := change_in_data(self.path, rows, validation)):
            self._refuse_unless_anyway(f"The data has changed: {change}")

    def check_weights(self, digest: str | None) -> None:
        """Note the weights too, so that one model's results are not completed by another's."""
        self._weights = digest
        if self.resumed and migrations.starts(self.path)[-1].get("weights") not in (None, digest):
            self._refuse_unless_anyway("The model's weights have changed")

    def begin(self, model_commit: str | None = None) -> None:
        """Record the config, the machine and the rows. Call it once the input has been checked."""
        if not ranks.is_main():
            return
        record = {
            "format_version": FORMAT_VERSION,
            "config_version": migrations.CONFIG_VERSION,
            **provenance(self.raw["rollout"].get("tensor_parallel", 1)),
            "choices": self.choices,
            "data": self._rows.about,
            "model_commit": model_commit,
            "weights": self._weights,
        }
        if self.resumed:
            first, *resumes = migrations.starts(self.path)
            if first.get("model_commit") not in (None, model_commit):
                log.warning("The model on the Hub has changed since %s.", first["model_commit"])
            record = first | {"resumes": [*resumes, record]}
        (self / "summary.json").unlink(missing_ok=True)
        write_json(self / "provenance.json", record)
        text = yaml.safe_dump(self.raw, sort_keys=False, allow_unicode=True)
        write_text(self / "config.yaml", text)
        if self.raw["task"] == "train":
            write_jsonl(self / "rows.jsonl", map(as_record, self._rows.kept))
        if self._validation:
            write_jsonl(self / "validation.jsonl", map(as_record, self._validation))
        self.open_log()

    def open_log(self) -> None:
        """Write the waiting messages to run.log, and all later ones straight to it.

        vLLM closes every handler as it starts, and only a file's own handler opens again.
        """
        file = logging.FileHandler(self / "run.log", encoding="utf-8", errors="backslashreplace")
        file.setFormatter(console.Printable("%(asctime)s %(levelname)s %(message)s"))
        if isinstance(self._log, MemoryHandler):
            for record in self._log.buffer:
                file.handle(record)
        _all_messages.removeHandler(self._log)
        _all_messages.addHandler(file)
        self._log = file

    def finish(self, results: Raw) -> None:
        """Write summary.json, which marks the run as finished."""
        if ranks.is_main():
            about = {key: self.raw[key] for key in ("task", "name", "seed")}
            summary = {"format_version": FORMAT_VERSION, **about, "choices": self.choices}
            write_json(self / "summary.json", summary | results)

    def _lock(self, lock: FileLock) -> None:
        try:
            lock.acquire(timeout=0)  # It makes the folder too.
        except Timeout:
            raise RredcotError(
                f"Another run is writing to {self.path}. Stop it, or choose another output_dir."
            ) from None
        except OSError as error:
            raise RredcotError(
                f"output_dir={self.path} cannot be written ({error.strerror}). Choose another."
            ) from None

    def _check_contents(self) -> None:
        names = {path.name for path in self.path.glob("[!.]*")}
        if names and "provenance.json" not in names:
            raise RredcotError(f"{self.path} holds other files. Choose an empty output_dir.")
        if names <= _NOT_RESULTS:
            return
        if not self.raw["resume"]:
            raise RredcotError(
                f"{self.path} holds a run already. Add resume=true to go on with it, or choose "
                "another output_dir."
            )
        stored = migrations.stored_config(self.path)
        self._check_same_run(stored)
        self.resumed = True
        if stored["trainer"].get("max_steps") == self.raw["trainer"].get("max_steps"):
            self._finished = "summary.json" in names
        elif "final" in names:
            self._check_last_step_is_saved()

    def _check_same_run(self, stored: Raw) -> None:
        changed = differences(identity(stored), identity(self.raw))
        if -1 not in changed.get(STEPS, ()):  # A run in epochs takes its rows in another order.
            changed.pop(STEPS, None)
        processes = migrations.starts(self.path)[0]["processes"]
        if processes != ranks.count():
            changed["the number of processes"] = processes, ranks.count()
        if changed:
            causes = [f"{key} was {old} and is now {new}" for key, (old, new) in changed.items()]
            raise RredcotError(
                f"The run in {self.path} cannot be resumed with other settings: "
                f"{'; '.join(causes[:5])}. Give resume=true and output_dir alone to go on with "
                "its own, or choose another output_dir."
            )

    def _check_last_step_is_saved(self) -> None:
        """Going on from an earlier step would replace `final/` by a model that knows less."""
        summary = self / "summary.json"
        # An extension that was cut off has removed the summary, and has passed this check before.
        last = read_json(summary)["steps"] if summary.exists() else 0
        if all(step_of(checkpoint) < last for checkpoint in checkpoints(self.path)):
            raise RredcotError(
                f"The run in {self.path} has no checkpoint of its last step to go on from. Start a "
                f"new run with model.path={self / 'final'}."
            )

    def _refuse_unless_anyway(self, change: str) -> None:
        if self.raw["resume"] != "anyway":
            raise RredcotError(
                f"{change}. Restore what the run in {self.path} has read, choose another "
                "output_dir, or go on regardless with resume=anyway."
            )
        log.warning("%s.", change)


def change_in_data(folder: Path, rows: Rows, validation: Sequence[Row] = ()) -> str | None:
    """Say how the rows differ from those that the run in `folder` has used, if they do."""
    for name, now in ("rows.jsonl", rows.kept), ("validation.jsonl", validation):
        for saved, record in zip(iter_jsonl(folder / name), map(as_record, now), strict=False):
            if any(saved[key] != record[key] for key in ("id", "problem", "answer", "solutions")):
                return f"the row {saved['id']} of its {name} is gone, or reads differently"
    before = migrations.starts(folder)[-1].get("data", {})
    parts = before.get("parts", {}).values(), rows.about.get("parts", {}).values()
    for old, new in [(before, rows.about), *zip(*parts, strict=False)]:
        if old.get("fingerprint") not in (None, new.get("fingerprint")):
            return "rows have been edited, or this release reads them differently"
    return migrations.change_in_unsaved_rows(folder, rows)

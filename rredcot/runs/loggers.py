"""What the `logger` group points at. The run folder is written whichever is chosen."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal
from uuid import uuid4

from rredcot.files import write_text
from rredcot.runs.folder import RunFolder
from rredcot.settings import settings

log = logging.getLogger(__name__)


class Tracker:
    """Takes a run's numbers and pages, and does nothing with them."""

    def log(self, values: Mapping[str, Any]) -> None:
        pass

    def page(self, name: str, html: str, step: int) -> None:
        pass

    def table(self, name: str, rows: Sequence[Mapping[str, Any]], step: int) -> None:
        pass

    def label(self, name: str | None, variant: str) -> None:
        """Name a sweep's job, and say which runs differ from it only in their seed."""


@settings
class Logger:
    @contextmanager
    def track(self, folder: RunFolder, sweep: str | None) -> Iterator[Tracker]:
        yield Tracker()


@settings
class Wandb(Logger):
    """`mode=auto` follows WANDB_MODE, and else is online only where there is a login."""

    project: str = "rredcot"
    entity: str | None = None
    group: str | None = None
    tags: tuple[str, ...] = ()
    mode: Literal["auto", "online", "offline", "disabled"] = "auto"

    @contextmanager
    def track(self, folder: RunFolder, sweep: str | None) -> Iterator[Tracker]:
        run = self._start(folder, sweep)
        run.define_metric("step")
        run.define_metric("*", step_metric="step")
        if run.offline:
            log.info("W&B is offline. To upload later: wandb sync %s", Path(run.dir).parent)
        elif not run.disabled:
            log.info("W&B: %s", run.url)
        exit_code = 1
        try:
            yield _WandbTracker(run)
            exit_code = 0
        finally:
            run.finish(exit_code=exit_code)

    def _start(self, folder: RunFolder, sweep: str | None) -> Any:
        import wandb

        id_file = folder / "wandb_id.txt"
        if not (folder.resumed and id_file.exists()):
            write_text(id_file, uuid4().hex[:12])
        arguments: dict[str, Any] = {
            "id": id_file.read_text(),
            "project": self.project,
            "entity": self.entity,
            "group": self.group or (sweep and "/".join(Path(sweep).parts[-2:])),
            "name": folder.raw["name"],
            "tags": self.tags,
            "job_type": folder.raw["task"],
            "config": folder.raw | {"choices": folder.choices},
            "dir": folder.path.resolve(),
            "reinit": "create_new",
            "settings": wandb.Settings(console="off"),
        }
        mode: Any = os.environ.get("WANDB_MODE", "online") if self.mode == "auto" else self.mode
        if mode != "online":
            return wandb.init(mode=mode, **arguments)
        if not _logged_in():  # wandb would wait at a prompt.
            log.info("There is no W&B login; `wandb login` makes one.")
            return wandb.init(mode="offline", **arguments)
        try:
            return wandb.init(mode="online", resume="allow", **arguments)
        except wandb.Error as error:
            log.warning("W&B cannot be used online (%s).", error)
            return wandb.init(mode="offline", **arguments)


class _WandbTracker(Tracker):
    def __init__(self, run: Any) -> None:
        self.run = run

    def log(self, values: Mapping[str, Any]) -> None:
        self.run.log({name: value for name, value in values.items() if value is not None})

    def page(self, name: str, html: str, step: int) -> None:
        import wandb

        self.run.log({"step": step, name: wandb.Html(html, inject=False, data_is_not_path=True)})

    def table(self, name: str, rows: Sequence[Mapping[str, Any]], step: int) -> None:
        import wandb

        table = wandb.Table(columns=list(rows[0]), data=[list(row.values()) for row in rows])
        self.run.log({"step": step, name: table})

    def label(self, name: str | None, variant: str) -> None:
        self.run.config.update({"variant": variant}, allow_val_change=True)
        if name:
            self.run.name = name


def _logged_in() -> bool:
    import wandb

    from rredcot.internals.logins import has_stored_key

    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    try:
        return has_stored_key()
    except wandb.Error as error:
        log.warning("The W&B login cannot be used (%s).", error)
        return False

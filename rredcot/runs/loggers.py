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

_ID_FILE = "wandb_id.txt"
_INIT_SECONDS = 30  # With no network, a run waits this long before it goes offline.


class Tracker:
    """Takes a run's numbers and pages, and does nothing with them."""

    @property
    def takes_pages(self) -> bool:
        """Whether a page is worth rendering."""
        return type(self).page is not Tracker.page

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
    """`mode=auto` follows WANDB_MODE, and else is online only where there is a login.

    Trace pages and tables of completions quote the data, so only `upload_text` sends them.
    """

    project: str = "rredcot"
    entity: str | None = None
    group: str | None = None
    tags: tuple[str, ...] = ()
    mode: Literal["auto", "online", "offline", "disabled"] = "auto"
    upload_text: bool = False

    @contextmanager
    def track(self, folder: RunFolder, sweep: str | None) -> Iterator[Tracker]:
        run = self._start(folder, sweep)
        run.define_metric("step")
        run.define_metric("*", step_metric="step")
        if run.offline:
            log.info("W&B is offline. To upload later: wandb sync %s/offline-*", folder / "wandb")
        elif not run.disabled:
            log.info("W&B: %s", run.url)
        exit_code = 1
        try:
            yield _WandbTextTracker(run) if self.upload_text else _WandbTracker(run)
            exit_code = 0
        finally:
            run.finish(exit_code=exit_code)

    def _start(self, folder: RunFolder, sweep: str | None) -> Any:
        import wandb

        arguments: dict[str, Any] = {
            "project": self.project,
            "entity": self.entity,
            "group": self.group or (sweep and "/".join(Path(sweep).parts[-2:])),
            "name": folder.raw["name"],
            "tags": self.tags,
            "job_type": folder.raw["task"],
            "config": folder.raw | {"choices": folder.choices},
            "dir": folder.path.resolve(),
            "reinit": "create_new",
        }
        patience = float(os.environ.get("WANDB_INIT_TIMEOUT", _INIT_SECONDS))
        arguments["settings"] = wandb.Settings(console="off", init_timeout=patience)
        mode: Any = os.environ.get("WANDB_MODE", "online") if self.mode == "auto" else self.mode
        if mode == "online" and not _logged_in():  # wandb would wait at a prompt.
            log.info("There is no W&B login; `wandb login` makes one.")
            mode = "offline"
        if mode == "online":
            try:
                run = wandb.init(mode=mode, id=_online_id(folder), resume="allow", **arguments)
            except wandb.Error as error:
                log.warning("W&B cannot be used online (%s).", error)
                mode = "offline"
            else:
                write_text(folder / _ID_FILE, run.id)
                return run
        return wandb.init(mode=mode, id=_new_id(), **arguments)


def _new_id() -> str:
    return uuid4().hex[:12]


def _online_id(folder: RunFolder) -> str:
    """Only an online run is continued. Syncing an offline one erases what else has its id."""
    if not (folder.resumed and (folder / _ID_FILE).exists()):
        return _new_id()
    stored = (folder / _ID_FILE).read_text()
    return _new_id() if any(folder.path.glob(f"wandb/offline-*-{stored}")) else stored


class _WandbTracker(Tracker):
    def __init__(self, run: Any) -> None:
        self.run = run

    def log(self, values: Mapping[str, Any]) -> None:
        self.run.log({name: value for name, value in values.items() if value is not None})

    def label(self, name: str | None, variant: str) -> None:
        self.run.config.update({"variant": variant}, allow_val_change=True)
        if name:
            self.run.name = name


class _WandbTextTracker(_WandbTracker):
    def page(self, name: str, html: str, step: int) -> None:
        import wandb

        self.run.log({"step": step, name: wandb.Html(html, inject=False, data_is_not_path=True)})

    def table(self, name: str, rows: Sequence[Mapping[str, Any]], step: int) -> None:
        import wandb

        table = wandb.Table(columns=list(rows[0]), data=[list(row.values()) for row in rows])
        self.run.log({"step": step, name: table})


def _logged_in() -> bool:
    import wandb
    from wandb.sdk.lib.wbauth import read_netrc_auth

    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    try:
        # `wandb.login` would also call its server.
        return read_netrc_auth(host=wandb.setup().settings.base_url) is not None
    except wandb.Error as error:
        log.warning("The W&B login cannot be used (%s).", error)
        return False

"""What the `logger` group points at. The run folder is written whichever is chosen."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal
from uuid import uuid4

from rredcot.errors import require
from rredcot.files import iter_jsonl, write_text
from rredcot.runs.folder import RunFolder
from rredcot.settings import Raw, settings

log = logging.getLogger(__name__)

_ID_FILE = "wandb_id.txt"
_INIT_SECONDS = 30  # With no network, a run waits this long before it goes offline.


class Tracker:
    """Takes a run's numbers, pages and tables. This one does nothing with them."""

    takes_pages = False  # Whether pages and tables are worth making.

    def log(self, values: Raw) -> None:
        pass

    def page(self, name: str, html: str, step: int) -> None:
        pass

    def table(self, name: str, rows: Sequence[Raw], step: int) -> None:
        pass


@settings
class Logger:
    """`tensorboard` is a key, not a class of its own, so that it can go with any other logger."""

    tensorboard: bool = False

    def __post_init__(self) -> None:
        if self.tensorboard:
            require("tensorboard", extra="tensorboard", needed_by="logger=tensorboard")

    @contextmanager
    def track(
        self, folder: RunFolder, sweep: str | None, varied: Sequence[str]
    ) -> Iterator[Tracker]:
        """Yield the run's tracker. `varied` are the overrides that set it apart in its sweep."""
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
    def track(
        self, folder: RunFolder, sweep: str | None, varied: Sequence[str]
    ) -> Iterator[Tracker]:
        import wandb

        # What the job shares with its sweep's other seeds. The dashboard groups runs by it.
        variant = " ".join(word for word in varied if not word.startswith("seed="))
        variant = variant or folder.raw["name"] or folder.choices.get("estimator", "")
        timeout = float(os.getenv("WANDB_INIT_TIMEOUT", _INIT_SECONDS))
        run = _start_wandb(
            folder,
            os.getenv("WANDB_MODE", "online") if self.mode == "auto" else self.mode,
            project=self.project,
            entity=self.entity,
            group=self.group or (sweep and "/".join(Path(sweep).parts[-2:])),
            name=" ".join(varied) or folder.raw["name"],
            tags=self.tags,
            job_type=folder.raw["task"],
            config=folder.raw | {"choices": folder.choices, "variant": variant},
            dir=folder.path.resolve(),
            reinit="create_new",
            settings=wandb.Settings(console="off", init_timeout=timeout),
        )
        run.define_metric("*", step_metric="step")
        if run.offline:
            log.info("W&B is offline. To upload later: wandb sync %s/offline-*", folder / "wandb")
        exit_code = 1
        try:
            yield _WandbTracker(run, self.upload_text)
            exit_code = 0
        finally:
            run.finish(exit_code=exit_code)


def _start_wandb(folder: RunFolder, mode: Any, **arguments: Any) -> Any:
    """Return a W&B run in `mode`, or an offline one if the service cannot be used."""
    import wandb

    if mode == "online":
        mode = "offline"
        try:
            if _logged_in():  # Otherwise wandb would wait at a prompt.
                run = wandb.init(mode="online", id=_online_id(folder), resume="allow", **arguments)
                write_text(folder / _ID_FILE, run.id)
                log.info("W&B: %s", run.url)
                return run
        except wandb.Error as error:
            log.warning("W&B cannot be used online (%s).", error)
    return wandb.init(mode=mode, id=uuid4().hex, **arguments)


def _logged_in() -> bool:
    import wandb
    from wandb.sdk.lib.wbauth import read_netrc_auth

    if os.getenv("WANDB_API_KEY") or os.getenv("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    # `wandb.login` would also call its server.
    return read_netrc_auth(host=wandb.setup().settings.base_url) is not None


def _online_id(folder: RunFolder) -> str:
    """Only an online run is continued. Syncing an offline one erases what else has its id."""
    if folder.resumed and (folder / _ID_FILE).exists():
        stored = (folder / _ID_FILE).read_text()
        if not any(folder.path.glob(f"wandb/offline-*-{stored}")):
            return stored
    return uuid4().hex


class _WandbTracker(Tracker):
    def __init__(self, run: Any, takes_pages: bool) -> None:
        self.run, self.takes_pages = run, takes_pages

    def log(self, values: Raw) -> None:
        self.run.log({name: value for name, value in values.items() if value is not None})

    def page(self, name: str, html: str, step: int) -> None:
        import wandb

        if self.takes_pages:
            self.log({"step": step, name: wandb.Html(html, inject=False, data_is_not_path=True)})

    def table(self, name: str, rows: Sequence[Raw], step: int) -> None:
        import wandb

        if self.takes_pages:
            table = wandb.Table(columns=list(rows[0]), data=[list(row.values()) for row in rows])
            self.log({"step": step, name: table})


@contextmanager
def with_tensorboard(tracker: Tracker, folder: RunFolder) -> Iterator[Tracker]:
    """Yield a tracker that writes each number to `tensorboard/`, and passes all on to `tracker`.

    The events are first written anew from the run's records. So after a resume no step is doubled
    or missing, whenever the run was stopped and whether or not it used TensorBoard then.
    """
    from torch.utils.tensorboard import SummaryWriter

    for events in folder.path.glob("tensorboard/events.out.tfevents.*"):
        events.unlink()
    with SummaryWriter(str(folder / "tensorboard")) as writer:
        both = _TensorBoardTracker(writer, tracker)
        for name in "metrics.jsonl", "evaluations.jsonl":
            for line in iter_jsonl(folder / name):
                both.write(line)
        yield both


class _TensorBoardTracker(Tracker):
    def __init__(self, writer: Any, other: Tracker) -> None:
        self.writer, self.other, self.takes_pages = writer, other, other.takes_pages
        self.step = 0

    def write(self, values: Raw) -> None:
        self.step = values.get("step", self.step)  # The judge's numbers go with the latest step.
        for name, value in values.items():
            if name != "step" and isinstance(value, int | float):
                self.writer.add_scalar(name, value, self.step)

    def log(self, values: Raw) -> None:
        self.write(values)
        self.writer.flush()
        self.other.log(values)

    def page(self, name: str, html: str, step: int) -> None:
        self.other.page(name, html, step)

    def table(self, name: str, rows: Sequence[Raw], step: int) -> None:
        self.other.table(name, rows, step)

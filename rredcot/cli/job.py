"""What a task is handed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from rredcot.cli.config import Config
from rredcot.runs import ranks
from rredcot.runs.folder import RunFolder
from rredcot.runs.loggers import Logger, Tracker


@dataclass(frozen=True)
class Job:
    """In a sweep, `sweep` is its folder, and `varied` are the overrides that set this job apart."""

    config: Config
    folder: RunFolder
    sweep: str | None
    varied: Sequence[str]

    @contextmanager
    def tracked(self) -> Iterator[Tracker]:
        """Begin the run, with its logger on the main rank."""
        self.folder.begin(self.config.model.commit())
        logger = self.config.logger if ranks.is_main() else Logger()
        with logger.track(self.folder, self.sweep, self.varied) as tracker:
            yield tracker

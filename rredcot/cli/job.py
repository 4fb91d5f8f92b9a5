"""What a task is handed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from rredcot.cli.config import Config
from rredcot.report.runs import is_plain_grpo
from rredcot.runs import ranks
from rredcot.runs.folder import RunFolder
from rredcot.runs.loggers import Logger, Tracker
from rredcot.settings import dotted


@dataclass(frozen=True)
class Job:
    config: Config
    folder: RunFolder
    sweep: str | None
    varied: tuple[str, ...] = ()

    @property
    def variant(self) -> str:
        """What the job shares with its sweep's other seeds. Plain GRPO is named as such."""
        words = [word for word in self.varied if not word.startswith("seed=")]
        if self.varied and is_plain_grpo(dict(dotted(self.folder.raw))):
            others = [word for word in words if word not in ("estimator=none", "arm=grpo")]
            words = ["GRPO", *others]
        return " ".join(words) or self.config.name or self.folder.choices.get("estimator", "")

    @contextmanager
    def tracked(self) -> Iterator[Tracker]:
        """Begin the run, with its logger on the main rank."""
        self.folder.begin(self.config.model.commit())
        logger = self.config.logger if ranks.is_main() else Logger()
        with logger.track(self.folder, self.sweep) as tracker:
            seeds = [word for word in self.varied if word.startswith("seed=")]
            tracker.label(" ".join([self.variant, *seeds]) if self.varied else None, self.variant)
            yield tracker

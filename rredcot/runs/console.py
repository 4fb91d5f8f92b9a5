"""The terminal: our own messages and progress bars, and the libraries only when it matters."""

import logging
import os
import sys
from typing import Any

from rich.console import Console
from tqdm import tqdm

from rredcot.errors import printable
from rredcot.runs import ranks

_progress = logging.getLogger("rredcot.progress")
# Defaults, so that setting any of these brings that library's output back.
_QUIET = {
    "TRANSFORMERS_VERBOSITY": "error",
    "HF_DATASETS_DISABLE_PROGRESS_BARS": "1",
    "TOKENIZERS_PARALLELISM": "false",
    "VLLM_LOGGING_LEVEL": "ERROR",
    "WANDB_SILENT": "true",
}


class Printable(logging.Formatter):
    """Messages quote a user's rows, whose escapes a terminal would obey."""

    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


class _AboveBars(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # The error that ends a run is printed as the process exits.
        if record.levelno < logging.CRITICAL:
            prefix = "Warning: " if record.levelno >= logging.WARNING else ""
            tqdm.write(prefix + printable(record.getMessage()), file=sys.stderr)


_terminal = _AboveBars()
# On a terminal, a bar shows the progress.
_terminal.addFilter(lambda record: record.name != _progress.name or not is_terminal())


def configure() -> None:
    for name, value in _QUIET.items():
        os.environ.setdefault(name, value)
    logging.getLogger("vllm.triton_utils").setLevel(logging.ERROR)  # It warns on every CPU.
    logger = logging.getLogger("rredcot")
    logger.setLevel(logging.INFO if ranks.is_main() else logging.ERROR)
    logger.addHandler(_terminal)


def hide_loading_bars() -> None:
    """transformers draws one for each model that it loads or saves. Downloads keep theirs."""
    from transformers.utils import logging as transformers_logging

    transformers_logging.set_tqdm_hook(
        lambda factory, args, kwargs: factory(*args, **kwargs | {"disable": True})
    )


def is_terminal() -> bool:
    return sys.stderr.isatty()


def progress(line: str) -> None:
    """Write a line to run.log, and to the output unless that is a terminal."""
    _progress.info(line)


def say(result: Any) -> None:
    """Print a result, once however many ranks there are. Text is never read as markup."""
    if isinstance(result, str):
        result = printable(result)
    if ranks.is_main():
        Console(markup=False, highlight=False).print(result, soft_wrap=isinstance(result, str))

"""Reading a set from the Hugging Face Hub, or from its cache."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path

from rredcot.data.readers import arrow_table
from rredcot.data.table import Table
from rredcot.errors import RredcotError
from rredcot.models.hub import HubError, resolve_commit

log = logging.getLogger(__name__)

_LOCAL_COPY = "Give a local copy: dataset.path=FILE, or eval.benchmarks.NAME.path=FILE."


def read_hub(repo: str, split: str, subset: str | None, revision: str | None) -> Table:
    """Load through `datasets`; without the Hub, from its cache."""
    commit, trouble = ask_hub(repo, revision)
    import datasets

    try:
        with _offline(trouble is not None):
            dataset = datasets.load_dataset(repo, subset, split=split, revision=commit)
    except Exception as error:  # The library's errors share no narrower base.
        raise RredcotError(
            f"Cannot load {repo} from the Hugging Face Hub or its cache ({trouble or error}). "
            + _LOCAL_COPY
        ) from None
    if trouble:
        # `datasets` takes its newest copy whatever the revision, from a folder named by commit.
        commit = Path(dataset.cache_files[0]["filename"]).parent.name
        if revision and not commit.startswith(revision):
            raise RredcotError(
                f"The cached copy of {repo} is at {commit}, and revision "
                f"{revision} cannot be looked up ({trouble}). Set `revision` to that commit. Or: "
                + _LOCAL_COPY
            )
        log.warning("Using the cached copy of %s (%s).", repo, trouble)
    return replace(arrow_table(repo, dataset.data.table), commit=commit)


@cache
def ask_hub(repo: str, revision: str | None) -> tuple[str | None, str | None]:
    """Return the commit, or else why there is none. Asked once, since a silent Hub is slow."""
    try:
        return resolve_commit(repo, revision, kind="dataset"), None
    except HubError as error:
        return None, error.cause


@contextmanager
def _offline(wanted: bool) -> Iterator[None]:
    from datasets import config
    from huggingface_hub import constants

    before = config.HF_HUB_OFFLINE, constants.HF_HUB_OFFLINE
    if wanted:
        config.HF_HUB_OFFLINE = constants.HF_HUB_OFFLINE = True
    try:
        yield
    finally:
        config.HF_HUB_OFFLINE, constants.HF_HUB_OFFLINE = before

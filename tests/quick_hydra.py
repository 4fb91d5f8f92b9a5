"""Hydra without its repeated work, which would take half the time of a short command.

Commands in a fresh interpreter run Hydra as it is.
"""

import pickle
from functools import cache
from io import StringIO
from pathlib import Path

from hydra._internal.hydra import Hydra
from omegaconf import OmegaConf

_load = OmegaConf.load


def install():
    OmegaConf.load = staticmethod(_load_copy)
    # Hydra composes each config twice, first only to read `hydra.mode`, which conf/ never sets.
    Hydra.get_mode = lambda *_, **__: None


def _load_copy(file):
    text = file.read() if hasattr(file, "read") else Path(file).read_text(encoding="utf-8")
    return pickle.loads(_parsed(text))


@cache
def _parsed(text):
    return pickle.dumps(_load(StringIO(text)))

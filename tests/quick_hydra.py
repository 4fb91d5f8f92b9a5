"""Hydra without its repeated work, which would take half the time of a short command.

The caches go by what the files hold, so a test may rewrite one. Commands in a fresh interpreter run
Hydra as it is.
"""

import pickle
from functools import cache
from io import StringIO
from pathlib import Path

from hydra._internal import defaults_list
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.hydra import Hydra
from omegaconf import OmegaConf

_load = OmegaConf.load
_merge = ConfigLoaderImpl._compose_config_from_defaults_list
_interpolation_map = defaults_list._create_interpolation_map
_merged = {}


def install():
    OmegaConf.load = staticmethod(_load_once)
    ConfigLoaderImpl._compose_config_from_defaults_list = _merge_once
    defaults_list._create_interpolation_map = _interpolation_map_if_needed
    # Hydra composes each config twice, first only to read `hydra.mode`, which conf/ never sets.
    Hydra.get_mode = lambda *_, **__: None


def _load_once(file):
    text = file.read() if hasattr(file, "read") else Path(file).read_text(encoding="utf-8")
    return pickle.loads(_parsed(text))


@cache
def _parsed(text):
    return pickle.dumps(_load(StringIO(text)))


def _merge_once(loader, defaults, repo):
    """Commands that choose the same files differ only by their overrides, which come later."""
    contents = [repo.load_config(default.config_path).config for default in defaults]
    key = repr((defaults, contents))
    if key not in _merged:
        _merged[key] = pickle.dumps(_merge(loader, defaults, repo))
    return pickle.loads(_merged[key])


def _interpolation_map_if_needed(overrides, defaults, self_added):
    if any(default.is_interpolation() for default in defaults):
        return _interpolation_map(overrides, defaults, self_added)
    return None

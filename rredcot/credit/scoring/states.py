"""Copying and rewinding transformers' caches.

Keys and values only grow, so copies share them, and a slice rewinds them. The state of a
convolution or of linear attention is overwritten, so it must be kept from the time.
"""

import inspect
from copy import deepcopy

from transformers import Cache, PreTrainedModel
from transformers.cache_utils import (
    DynamicLayer,
    DynamicSlidingWindowLayer,
    LinearAttentionAndFullAttentionLayer,
)

_ATTENTION = (DynamicLayer, DynamicSlidingWindowLayer)
_WITH_KEYS = (*_ATTENTION, LinearAttentionAndFullAttentionLayer)


def forward_arguments(model: PreTrainedModel) -> set[str]:
    """Return the names that a model's own `forward` takes, under any adapter."""
    base = model.get_base_model() if hasattr(model, "peft_config") else model
    return set(inspect.signature(type(base).forward).parameters)


def cache_argument(takes: set[str]) -> str:
    """Return the name under which a model takes and returns its cache, by family and release."""
    names = "past_key_values", "cache_params", "cache"
    return next((name for name in names if name in takes), names[0])


def fork(cache: Cache, *, keys: bool = True) -> Cache:
    """Return a copy that can go on by itself. Without `keys`, only `rewound` can use it."""
    held = [each for layer in _layers(cache, _WITH_KEYS) for each in (layer.keys, layer.values)]
    return deepcopy(cache, {id(each): each if keys else None for each in held})


def is_recurrent(cache: Cache) -> bool:
    return len(_layers(cache, _ATTENTION)) < len(cache.layers)


def state_bytes(cache: Cache) -> int:
    kinds = ("conv_states", "recurrent_states")
    states = [s for layer in cache.layers for k in kinds for s in getattr(layer, k, {}).values()]
    return sum(state.nbytes for state in states if state is not None)


def keep_all_keys(cache: Cache) -> None:
    for layer in _layers(cache, (DynamicSlidingWindowLayer,)):
        layer.activate_past_recording()


def rewound(whole: Cache, then: Cache, length: int) -> Cache:
    """Return the cache after `length` tokens, from the `whole` trace's and a fork of that time."""
    cache = fork(then, keys=False)
    for layer, full in zip(_layers(cache, _WITH_KEYS), _layers(whole, _WITH_KEYS), strict=True):
        start = 0
        if type(layer) is DynamicSlidingWindowLayer:
            start = max(length - layer.sliding_window + 1, 0)
            layer.cumulative_length, layer.record_past = length, False
        if full.keys is not None:
            layer.keys, layer.values = (x[..., start:length, :] for x in (full.keys, full.values))
    return cache


def _layers(cache: Cache, kinds: tuple[type, ...]) -> list[DynamicLayer]:
    return [layer for layer in getattr(cache, "layers", ()) if type(layer) in kinds]

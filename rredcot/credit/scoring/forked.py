"""The forked path, for any model with a cache: walk along a context, and copy it for each probe."""

import inspect
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from itertools import groupby

import torch
from torch import Tensor
from torch.nn import Module
from transformers import Cache, PreTrainedModel
from transformers.cache_utils import (
    DynamicLayer,
    DynamicSlidingWindowLayer,
    LinearAttentionAndFullAttentionLayer,
)

from rredcot.credit.scoring.head import chunk_rows, reduce_logits
from rredcot.credit.scoring.probes import Context, Run

_ROWS = 512  # Of logits in one call. The model may change them after its head, so it holds them.
# A recurrent state cannot be rewound. The prefill keeps copies of it, within these limits, so that
# little is walked again from the nearest one to a probe.
_MAX_STATES, _MAX_STATE_BYTES, _LEAST_STRIDE = 128, 2**32, 16

_ATTENTION = (DynamicLayer, DynamicSlidingWindowLayer)
_WITH_KEYS = (*_ATTENTION, LinearAttentionAndFullAttentionLayer)


class ForkedPath:
    """Scores each probe on a copy of the model's own cache."""

    def __init__(self, model: PreTrainedModel, contexts: Sequence[Context], budget: int) -> None:
        self.model, self.contexts, self.budget = model, contexts, budget
        base = model.get_base_model() if hasattr(model, "peft_config") else model
        self._arguments = set(inspect.signature(type(base).forward).parameters)
        # Families and releases differ in the name under which they take and return the cache.
        names = "past_key_values", "cache_params", "cache"
        self._cache_name = next((name for name in names if name in self._arguments), names[0])
        # For each prefilled context: its whole cache, and the recurrent states by position.
        self._whole: dict[int, Cache] = {}
        self._states: dict[int, dict[int, Cache]] = defaultdict(dict)

    def prefill(self, runs: Sequence[Run]) -> list[Tensor]:
        """Pass the contexts that something is read from. The others are passed on the walk."""
        return [chunk for run in runs if run.targets for chunk in self._prefill(run)]

    def _prefill(self, run: Run) -> list[Tensor]:
        with _rotary(self.model, run.end):
            # The model makes its own kind of cache. Its sliding windows are then told to keep the
            # keys that leave them, so that they can be rewound.
            cache, chunks = self._pass(None, run.part(0, 1))
            for layer in _layers(cache, (DynamicSlidingWindowLayer,)):
                layer.activate_past_recording()
            # A prefill for the entropies is followed by probes. One for `scored` seldom is.
            keeps_states = run.entropy and _is_recurrent(cache)
            for part in run.part(1).split(self._stride(cache) if keeps_states else run.end):
                if keeps_states:
                    self._states[run.context][part.start] = _fork(cache, keys=False)
                cache, more = self._pass(cache, part)
                chunks += more
        self._whole[run.context] = cache
        return chunks

    def _stride(self, cache: Cache) -> int:
        """Return the number of tokens between two recurrent states that are kept."""
        size = sum(
            state.nbytes
            for layer in cache.layers
            for kind in ("conv_states", "recurrent_states")
            for state in getattr(layer, kind, {}).values()
            if state is not None
        )
        count = max(8, min(_MAX_STATES, _MAX_STATE_BYTES // max(size, 1)))
        return max(_LEAST_STRIDE, sum(map(len, self.contexts)) // count)

    def score(self, runs: Sequence[Run]) -> list[Tensor]:
        chunks = []
        for index, probes in groupby(runs, key=lambda run: run.context):
            context = self.contexts[index]
            tokens = Run(index, 0, [*context.prompt_ids, *context.thinking_ids])
            # How far the walk has come, and its cache. Each of LongRoPE's two scales needs its own.
            walks: dict[bool, tuple[int, Cache]] = {}
            for probe in probes:
                length = probe.end + 1  # With the target's last token.
                is_long = _is_long(self.model, length)
                at, cache = walks.get(is_long, (0, None))
                if index in self._whole and is_long == _is_long(self.model, len(context)):
                    at, cache = self._skip_towards(probe, at, cache)
                with _rotary(self.model, length):
                    cache, _ = self._pass(cache, tokens.part(at, probe.start))
                    chunks += self._pass(_fork(cache), probe)[1]
                walks[is_long] = probe.start, cache
        return chunks

    def _skip_towards(self, probe: Run, at: int, cache: Cache) -> tuple[int, Cache]:
        """Move the walk as near to the probe as the prefill's cache allows."""
        whole = self._whole[probe.context]
        states = self._states[probe.context] if _is_recurrent(whole) else {probe.start: whole}
        nearest = max((position for position in states if position <= probe.start), default=0)
        if nearest <= at:
            return at, cache
        return nearest, _rewound(whole, states[nearest], nearest)

    def _pass(self, cache: Cache, run: Run) -> tuple[Cache, list[Tensor]]:
        """Add the run to the cache, in calls that keep to the budget and to `_ROWS`."""
        chunks = []
        while run.ids:
            rows = list(run.part(0, self.budget).targets)
            end = rows[_ROWS] if len(rows) > _ROWS else self.budget
            cache, more = self._call(cache, run.part(0, end))
            chunks += more
            run = run.part(end)
        return cache, chunks

    def _call(self, cache: Cache, run: Run) -> tuple[Cache, list[Tensor]]:
        device, targets, name = self.model.device, run.targets, self._cache_name
        rows = torch.tensor(list(targets) or [0], device=device)
        optional = {
            "position_ids": torch.arange(run.start, run.end, device=device)[None],
            "logits_to_keep": rows,
        }
        output = self.model(
            input_ids=torch.tensor([run.ids], device=device),
            use_cache=True,
            **{name: cache},
            **{key: value for key, value in optional.items() if key in self._arguments},
        )
        if not targets:
            return output[name], []
        logits = output.logits[0] if "logits_to_keep" in self._arguments else output.logits[0, rows]
        labels, size = torch.tensor(list(targets.values()), device=device), chunk_rows(self.model)
        pairs = zip(logits.split(size), labels.split(size), strict=True)
        return output[name], [reduce_logits(*pair, entropy=run.entropy) for pair in pairs]


def _is_long(model: PreTrainedModel, length: int) -> bool:
    """Whether LongRoPE gives a sequence of this length its second set of frequencies."""
    rope = getattr(model.config.get_text_config(), "rope_parameters", None) or {}
    return rope.get("rope_type") == "longrope" and length > rope["original_max_position_embeddings"]


@contextmanager
def _rotary(model: PreTrainedModel, length: int) -> Iterator[None]:
    """Give any part of a sequence of `length` tokens the rotary embedding of the whole.

    LongRoPE goes by a call's last position. So it is shown the sequence's last one as well.
    """

    def add_position(module: Module, args: tuple, kwargs: dict) -> tuple:
        positions = kwargs.pop("position_ids") if "position_ids" in kwargs else args[1]
        return (args[0], torch.nn.functional.pad(positions, (0, 1), value=length - 1)), kwargs

    def drop_position(module: Module, args: tuple, output: tuple) -> tuple:
        return tuple(each[:, :-1] for each in output)

    with ExitStack() as hooks:
        for module in model.modules() if _is_long(model, length) else ():
            if getattr(module, "rope_type", None) == "longrope":
                hooks.enter_context(
                    module.register_forward_pre_hook(add_position, with_kwargs=True)
                )
                hooks.enter_context(module.register_forward_hook(drop_position))
        yield


def _fork(cache: Cache, *, keys: bool = True) -> Cache:
    """Return a copy that can go on by itself. Without `keys`, only `_rewound` can use it.

    Keys and values only grow, so copies share them, and a slice rewinds them. The state of a
    convolution or of linear attention is overwritten, so it is copied.
    """
    held = [each for layer in _layers(cache, _WITH_KEYS) for each in (layer.keys, layer.values)]
    return deepcopy(cache, {id(each): each if keys else None for each in held})


def _rewound(whole: Cache, state: Cache, length: int) -> Cache:
    """Return the cache after `length` tokens: `whole`'s keys, and the rest of `state`."""
    cache = _fork(state, keys=False)
    for layer, full in zip(_layers(cache, _WITH_KEYS), _layers(whole, _WITH_KEYS), strict=True):
        start = 0
        if type(layer) is DynamicSlidingWindowLayer:
            start = max(length - layer.sliding_window + 1, 0)
            layer.cumulative_length, layer.record_past = length, False
        if full.keys is not None:
            layer.keys, layer.values = (x[..., start:length, :] for x in (full.keys, full.values))
    return cache


def _is_recurrent(cache: Cache) -> bool:
    return any(type(layer) not in _ATTENTION for layer in cache.layers)


def _layers(cache: Cache, kinds: tuple[type, ...]) -> list[DynamicLayer]:
    return [layer for layer in getattr(cache, "layers", ()) if type(layer) in kinds]

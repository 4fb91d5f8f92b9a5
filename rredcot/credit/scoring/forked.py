"""The path for any model with a cache: walk along the trace, and fork the cache for each probe."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import deepcopy

import numpy as np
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
from rredcot.credit.scoring.probes import Context, Query

_ROWS = 512  # Of logits in one call. The model may change them after its head, so it holds them.
# A recurrent state is kept this often, so that little is walked again from there to an exit.
MAX_STATES, MAX_STATE_BYTES, _LEAST_STRIDE = 128, 2**32, 16


class ForkedPath:
    """Prefills at once only the contexts that something is read from."""

    def __init__(
        self,
        model: PreTrainedModel,
        contexts: Sequence[Context],
        budget: int,
        before_forward: Callable[[], object],
    ) -> None:
        self.model, self.contexts, self.budget, self.before_forward = (
            model,
            contexts,
            budget,
            before_forward,
        )
        self._takes = forward_arguments(model)
        self._name = cache_argument(self._takes)
        self._whole: dict[int, Cache] = {}
        self._kept: dict[int, dict[int, Cache]] = defaultdict(dict)
        self.entropies, self.own_logps = [], []
        for index, context in enumerate(contexts):
            read = range(len(context.thinking_ids)) if context.entropy else context.scored
            with _rotary(model, len(context)):
                found = self._prefill(index, read) if len(read) else np.empty((0, 2), np.float32)
            self.entropies.append(found[:, 1] if context.entropy else np.empty(0))
            self.own_logps.append(
                found[list(context.scored), 0] if context.entropy else found[:, 0]
            )

    def score(self, queries: Sequence[tuple[int, Query]]) -> list[np.ndarray]:
        def place(pair: tuple[int, Query]) -> tuple[int, int]:
            return pair[0], pair[1].exit - (not pair[1].probe.cue_ids)

        results = {}
        walks: dict[tuple[int, bool], tuple[int, Cache | None]] = {}
        for index, query in sorted(queries, key=place):
            exit, (cue, target) = query
            context = self.contexts[index]
            trace = [*context.prompt_ids, *context.thinking_ids[:exit]]
            length = len(trace) + len(cue) + len(target)
            start = len(trace) - (not cue)  # With no cue, the prefix's last token predicts.
            walk = index, _is_long(self.model, length)
            at, cache = walks.get(walk, (0, None))
            if walk[1] == _is_long(self.model, len(context)):
                at, cache = self._skip(index, at, cache, start)
            ids = [*trace[start:], *cue, *target[:-1]]
            with _rotary(self.model, length):
                cache, _ = self._pass(cache, at, trace[at:start], {})
                rows = dict(enumerate(target, start=len(ids) - len(target)))
                results[index, query] = self._pass(fork(cache), start, ids, rows)[1][:, 0]
            walks = {key: each for key, each in walks.items() if key[0] == index}
            walks[walk] = start, cache
        return [results[pair].cpu().numpy() for pair in queries]

    def idle(self) -> None:
        """Make one forward call that nobody needs, as a sharded model's other ranks do."""
        self._call(None, 0, [0], [0])

    def _prefill(self, index: int, read: Sequence[int]) -> np.ndarray:
        context = self.contexts[index]
        ids, first = [*context.prompt_ids, *context.thinking_ids], len(context.prompt_ids) - 1
        targets = {first + i: context.thinking_ids[i] for i in read}
        # The model makes its own kind of cache, which can then be told to keep all keys.
        cache, found = self._pass(None, 0, ids[:1], targets, context.entropy)
        keep_all_keys(cache)
        results, stride = [found], len(ids)
        recurrent = is_recurrent(cache)
        if recurrent:
            count = max(8, min(MAX_STATES, MAX_STATE_BYTES // max(state_bytes(cache), 1)))
            stride = max(_LEAST_STRIDE, sum(map(len, self.contexts)) // count)
        for start in range(1, len(ids), stride if context.entropy else len(ids)):
            if recurrent and context.entropy:
                self._kept[index][start] = fork(cache, keys=False)
            part = ids[start : start + stride if context.entropy else None]
            rows = {i: targets[start + i] for i in range(len(part)) if start + i in targets}
            cache, found = self._pass(cache, start, part, rows, context.entropy)
            results.append(found)
        self._whole[index] = cache
        return torch.cat(results).cpu().numpy()

    def _skip(self, index: int, at: int, cache: Cache, start: int) -> tuple[int, Cache]:
        """Jump as near to `start` as the prefill allows."""
        whole = self._whole.get(index)
        if whole is None:
            return at, cache
        kept = self._kept[index] if is_recurrent(whole) else {start: whole}
        nearest = max((place for place in kept if place <= start), default=0)
        if nearest <= at:
            return at, cache
        return nearest, rewound(whole, kept[nearest], nearest)

    def _pass(
        self,
        cache: Cache,
        start: int,
        ids: Sequence[int],
        targets: dict[int, int],
        entropy: bool = False,
    ) -> tuple[Cache, Tensor]:
        """Add `ids` at position `start`. `targets` has what each row that is read predicts."""
        results, first = [torch.empty(0, 2, device=self.model.device)], 0
        while first < len(ids):
            end = min(first + self.budget, len(ids))
            rows = [row for row in range(first, end) if row in targets]
            if len(rows) > _ROWS:
                rows, end = rows[:_ROWS], rows[_ROWS]
            self.before_forward()
            cache, logits = self._call(
                cache, start + first, ids[first:end], [r - first for r in rows]
            )
            wanted = torch.tensor([targets[row] for row in rows], device=logits.device).long()
            few = chunk_rows(self.model)
            for pair in zip(logits.split(few), wanted.split(few), strict=True):
                results.append(reduce_logits(*pair, entropy=entropy))
            first = end
        return cache, torch.cat(results)

    def _call(
        self, cache: Cache, start: int, ids: Sequence[int], rows: list[int]
    ) -> tuple[Cache, Tensor]:
        device = self.model.device
        kept = torch.tensor(rows or [0], device=device)
        optional = {
            "position_ids": torch.arange(start, start + len(ids), device=device)[None],
            "logits_to_keep": kept,
        }
        output = self.model(
            input_ids=torch.tensor([ids], device=device),
            use_cache=True,
            **{self._name: cache},
            **{name: value for name, value in optional.items() if name in self._takes},
        )
        logits = output.logits[0] if "logits_to_keep" in self._takes else output.logits[0, kept]
        return output[self._name], logits[: len(rows)]


def _is_long(model: PreTrainedModel, length: int) -> bool:
    """Whether LongRoPE gives a sequence of this length its second set of frequencies."""
    rope = getattr(model.config.get_text_config(), "rope_parameters", None) or {}
    return rope.get("rope_type") == "longrope" and length > rope["original_max_position_embeddings"]


@contextmanager
def _rotary(model: PreTrainedModel, length: int) -> Iterator[None]:
    """LongRoPE goes by a call's last position, so a part of a long sequence is shown its end."""

    def longer(module: Module, args: tuple[Tensor, ...], kwargs: dict[str, Tensor]) -> tuple:
        positions = kwargs.pop("position_ids") if "position_ids" in kwargs else args[1]
        return (args[0], torch.nn.functional.pad(positions, (0, 1), value=length - 1)), kwargs

    def as_asked(module: Module, args: tuple, output: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        return tuple(each[:, :-1] for each in output)

    with ExitStack() as hooks:
        for module in model.modules() if _is_long(model, length) else ():
            if getattr(module, "rope_type", None) == "longrope":
                hooks.enter_context(module.register_forward_pre_hook(longer, with_kwargs=True))
                hooks.enter_context(module.register_forward_hook(as_asked))
        yield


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
    """Return a copy that can go on by itself. Without `keys`, only `rewound` can use it.

    Keys and values only grow, so copies share them, and a slice rewinds them. The state of a
    convolution or of linear attention is overwritten, so it is copied.
    """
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

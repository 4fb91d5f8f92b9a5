"""Generation by `transformers`, on the model that is already in memory."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers import (
    DynamicCache,
    DynamicLayer,
    GenerationConfig,
    TemperatureLogitsWarper,
    TopKLogitsWarper,
    TopPLogitsWarper,
)

from rredcot.models.model import evaluating
from rredcot.models.sampling import Sampling, StopStrings
from rredcot.rollout.engine import LAST_TURNS, Completion, Request, Stream


@dataclass
class TransformersEngine:
    model: Any
    eos_ids: Sequence[int]
    batch_size: int = 64
    stop: StopStrings | None = None

    def stream(self, requests: Sequence[Request], sampling: Sampling) -> Stream:
        order = sorted(range(len(requests)), key=lambda i: len(requests[i].prompt_ids))
        for start in range(0, len(order), self.batch_size):
            batch = order[start : start + self.batch_size]
            rows = self._generate([requests[i] for i in batch], sampling)
            for i, ids in zip(batch, rows, strict=True):
                yield i, self._completion(ids[: requests[i].max_tokens])

    def _generate(self, requests: list[Request], sampling: Sampling) -> list[list[int]]:
        prompts = [torch.tensor(request.prompt_ids) for request in requests]
        ids = pad_sequence(prompts, batch_first=True, padding_value=-1, padding_side="left")
        ids, width = ids.to(self.model.device), ids.shape[1]
        limits = [request.max_tokens for request in requests]
        ends = width + ids.new_tensor(limits)
        config = GenerationConfig(
            max_new_tokens=max(limits),
            eos_token_id=list(self.eos_ids),
            pad_token_id=self.eos_ids[0],
        )
        draw = [_seeded_sampler(requests, sampling, max(limits))] if sampling.temperature else []
        with evaluating(self.model):
            output = Generate(self.model, self.model.generate, self.stop)(
                ids.clamp(min=0),
                (ids >= 0).long(),
                config,
                [lambda ids, scores, **_: ids.shape[1] >= ends],
                logits_processor=draw,
            )
        return output[:, width:].tolist()

    def _completion(self, ids: list[int]) -> Completion:
        """Cut off the padding that follows an EOS or a stop string."""
        end = next((i + 1 for i, token in enumerate(ids) if token in self.eos_ids), None)
        if self.stop:
            end = self.stop.end_in(ids[:end]) or end
        return Completion(ids[:end], truncated=end is None)


def _seeded_sampler(requests: list[Request], sampling: Sampling, steps: int) -> Callable:
    """Return a logits processor that samples each row from its request's own seed.

    It leaves greedy `generate` one token to pick. transformers' own sampling has one random state
    for all, so a sample would depend on its batch and would disturb the trainer's.
    """
    by_row = [np.random.default_rng(r.seed).random(steps, dtype=np.float32) for r in requests]
    by_step = iter(torch.from_numpy(np.stack(by_row, axis=1)))
    warpers = [TemperatureLogitsWarper(float(sampling.temperature))]
    if sampling.top_k:
        warpers.append(TopKLogitsWarper(sampling.top_k))
    if sampling.top_p < 1:
        warpers.append(TopPLogitsWarper(sampling.top_p))

    def sample(ids: Tensor, scores: Tensor) -> Tensor:
        for warp in warpers:
            scores = warp(ids, scores)
        cdf = scores.softmax(-1).double().cumsum(-1)
        token = torch.searchsorted(cdf, next(by_step)[:, None].to(cdf) * cdf[:, -1:], right=True)
        return torch.full_like(scores, -torch.inf).scatter_(1, token, 0.0)

    return sample


@dataclass
class Generate:
    """A model's `generate`, as training and evaluation call it.

    It ignores the checkpoint's generation config, and stops a row at a stop string. Inside
    `between_turns` it does not read again what the last call has read.
    """

    model: Any
    generate: Callable
    stop: StopStrings | None

    def __call__(
        self,
        input_ids: Tensor,
        attention_mask: Tensor,
        generation_config: GenerationConfig,
        stopping_criteria: Sequence[Callable] = (),
        **options: Any,
    ) -> Tensor:
        if self.stop:
            stopping_criteria = [*stopping_criteria, _stopped(self.stop, input_ids.shape[1])]
        last_turns = LAST_TURNS.get({})
        if self.model in last_turns:
            last_turn = last_turns.pop(self.model)
            options["past_key_values"] = last_turn.cache_for(input_ids, attention_mask)
        config = copy(generation_config)
        config.return_dict_in_generate = True
        # transformers fills whatever a call leaves open from the model's own generation config.
        # That is emptied in place, since wrappers such as peft's share it with their inner model.
        with patch.dict(vars(self.model.generation_config), vars(GenerationConfig()), clear=True):
            output = self.generate(
                input_ids=input_ids,
                attention_mask=attention_mask,
                generation_config=config,
                stopping_criteria=stopping_criteria,
                **options,
            )
        cache = output.past_key_values
        if not config.cache_implementation and _can_shift(cache, self.model.config):
            read = output.sequences[:, : cache.get_seq_length()]
            last_turns[self.model] = _LastTurn(read, attention_mask.argmax(dim=1), cache)
        return output.sequences


def _stopped(stop: StopStrings, prompt_width: int) -> Callable:
    """Return a stopping criterion that looks for the strings in each row's latest tokens."""
    most_tokens = max(len(string.encode()) for string in stop.strings)

    def is_stopped(ids: Tensor, scores: Tensor, **_: object) -> Tensor:
        latest = ids[:, prompt_width:][:, -most_tokens:].tolist()
        return torch.tensor([bool(stop.end_in(row)) for row in latest], device=ids.device)

    return is_stopped


def _can_shift(cache: Any, config: Any) -> bool:
    """Windows and recurrent states forget tokens, and a multimodal model keeps offsets by row."""
    is_plain = type(cache) is DynamicCache and config.get_text_config() is config
    return is_plain and all(type(layer) is DynamicLayer for layer in cache.layers)


@dataclass
class _LastTurn:
    """The left-padded `ids` whose keys and values `cache` holds, and where each row `starts`."""

    ids: Tensor
    starts: Tensor
    cache: DynamicCache

    def cache_for(self, ids: Tensor, mask: Tensor) -> DynamicCache | None:
        """Return a cache of the first columns of new left-padded rows, as far as all are known."""
        unpadded = [row[start:] for row, start in zip(self.ids, self.starts, strict=True)]
        known = pad_sequence(unpadded, batch_first=True, padding_value=-1)
        # Each new row goes on from the old one with which it shares the longest prefix. Its last
        # token is always read, to give the next logits.
        starts, sources, width = mask.argmax(dim=1), [], ids.shape[1] - 1
        for row, start in zip(ids, starts.tolist(), strict=True):
            length = min(len(row) - start, known.shape[1])
            shared = (known[:, :length] == row[start : start + length]).cumprod(dim=1).sum(dim=1)
            sources.append(int(shared.argmax()))
            width = min(width, start + int(shared.max()))
        if not width:
            return None
        # The padding has changed, so each row's keys and values move sideways.
        rows = ids.new_tensor(sources)[:, None]
        shifts = self.starts[rows] - starts[:, None]
        columns = (torch.arange(width, device=ids.device) + shifts).clamp(min=0)
        for layer in self.cache.layers:
            # (rows, heads, tokens, size). The indexing puts the tokens before the heads.
            layer.keys = layer.keys[rows, :, columns].transpose(1, 2)
            layer.values = layer.values[rows, :, columns].transpose(1, 2)
        return self.cache

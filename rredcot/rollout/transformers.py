"""Generation by `transformers`, on the model that is already in memory."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from typing import Any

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

from rredcot.models.modes import evaluating
from rredcot.models.sampling import StopStrings
from rredcot.rollout.engine import LAST_TURNS, Completion, Request, Sampling


@dataclass
class TransformersEngine:
    model: Any
    eos_ids: Sequence[int]
    batch_size: int = 64
    stop: StopStrings | None = None

    def stream(
        self, requests: Sequence[Request], sampling: Sampling
    ) -> Iterator[tuple[int, Completion]]:
        order = sorted(range(len(requests)), key=lambda i: len(requests[i].prompt_ids))
        for start in range(0, len(order), self.batch_size):
            batch = order[start : start + self.batch_size]
            completions = self._generate([requests[i] for i in batch], sampling)
            yield from zip(batch, completions, strict=True)

    def _generate(self, requests: list[Request], sampling: Sampling) -> list[Completion]:
        width = max(len(request.prompt_ids) for request in requests)
        padded = [[-1] * (width - len(r.prompt_ids)) + list(r.prompt_ids) for r in requests]
        ids = torch.tensor(padded, device=self.model.device)
        limits = width + torch.tensor([r.max_tokens for r in requests], device=ids.device)
        config = GenerationConfig(
            max_new_tokens=max(request.max_tokens for request in requests),
            eos_token_id=list(self.eos_ids),
            pad_token_id=self.eos_ids[0],
        )
        with evaluating(self.model):
            output = Generate(self.model, self.model.generate, self.stop)(
                input_ids=ids.clamp(min=0),
                attention_mask=(ids >= 0).long(),
                generation_config=config,
                logits_processor=[_Draw(requests, sampling, width)] if sampling.temperature else [],
                stopping_criteria=[lambda ids, scores, **_: ids.shape[1] >= limits],
            )
        rows = zip(output[:, width:].tolist(), requests, strict=True)
        return [self._finish(row[: request.max_tokens]) for row, request in rows]

    def _finish(self, ids: list[int]) -> Completion:
        end = next((i + 1 for i, token in enumerate(ids) if token in self.eos_ids), None)
        if self.stop:
            end = self.stop.end_in(ids[:end]) or end
        return Completion(ids[:end], truncated=end is None)


@dataclass
class Generate:
    """A model's `generate`, as training and evaluation call it.

    It ignores the checkpoint's generation config, and stops a row at a stop string. Inside
    `between_turns` it does not read again what the last call has read.
    """

    model: Any
    generate: Callable[..., Any]
    stop: StopStrings | None

    def __call__(
        self,
        input_ids: Tensor,
        attention_mask: Tensor,
        generation_config: GenerationConfig,
        **options: Any,
    ) -> Tensor:
        if self.stop:
            stopped = _at_stop_string(self.stop, input_ids.shape[1])
            options["stopping_criteria"] = [*options.get("stopping_criteria", ()), stopped]
        last_turns = LAST_TURNS.get({})
        if self.model in last_turns:
            options["past_key_values"] = last_turns.pop(self.model).cache_for(
                input_ids, attention_mask
            )
        config = copy(generation_config)
        config.return_dict_in_generate = True
        with _without_stored_settings(self.model):
            output = self.generate(
                input_ids=input_ids,
                attention_mask=attention_mask,
                generation_config=config,
                **options,
            )
        cache = output.past_key_values
        if not config.cache_implementation and _can_shift(cache, self.model.config):
            read = output.sequences[:, : cache.get_seq_length()]
            last_turns[self.model] = _LastTurn(read, attention_mask.argmax(dim=1), cache)
        return output.sequences


@contextmanager
def _without_stored_settings(model: Any) -> Iterator[None]:
    """transformers fills whatever a call leaves open from the model's own generation config.

    That is emptied in place, since wrappers such as peft's share it with the model inside them.
    """
    settings = vars(model.generation_config)
    stored = dict(settings)
    settings.clear()
    settings.update(vars(GenerationConfig()))
    try:
        yield
    finally:
        settings.clear()
        settings.update(stored)


def _at_stop_string(stop: StopStrings, prompt_width: int) -> Callable[..., Tensor]:
    def stopped(ids: Tensor, scores: Tensor, **_: object) -> Tensor:
        latest = ids[:, prompt_width:][:, -stop.longest :].tolist()
        return torch.tensor([stop.end_in(row) is not None for row in latest], device=ids.device)

    return stopped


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
        starts, sources, width = mask.argmax(dim=1), [], ids.shape[1] - 1
        for row, start in zip(ids, starts.tolist(), strict=True):
            length = min(len(row) - start, known.shape[1])
            shared = (known[:, :length] == row[start : start + length]).cumprod(dim=1).sum(dim=1)
            sources.append(int(shared.argmax()))
            width = min(width, start + int(shared.max()))
        if not width:
            return None
        shifts = self.starts[sources] - starts
        columns = (torch.arange(width, device=ids.device) + shifts[:, None]).clamp(min=0)
        rows = torch.tensor(sources, device=ids.device)[:, None]
        for layer in self.cache.layers:
            # (rows, heads, tokens, size). The indexing puts the tokens before the heads.
            layer.keys = layer.keys[rows, :, columns].transpose(1, 2)
            layer.values = layer.values[rows, :, columns].transpose(1, 2)
        return self.cache


class _Draw:
    """Sample each row from its request's own seed, leaving `generate` one token to pick.

    A sample then depends neither on its batch nor on the trainer's random state.
    """

    def __init__(self, requests: list[Request], sampling: Sampling, prompt_width: int) -> None:
        steps = max(request.max_tokens for request in requests)
        draws = [np.random.default_rng(r.seed).random(steps, dtype=np.float32) for r in requests]
        self.draws, self.prompt_width = torch.from_numpy(np.stack(draws)), prompt_width
        self.warpers = [TemperatureLogitsWarper(float(sampling.temperature))]
        if sampling.top_k:
            self.warpers.append(TopKLogitsWarper(sampling.top_k))
        if sampling.top_p < 1:
            self.warpers.append(TopPLogitsWarper(sampling.top_p))

    def __call__(self, ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        for warp in self.warpers:
            scores = warp(ids, scores)
        cdf = scores.softmax(-1).double().cumsum(-1)
        draw = self.draws[:, ids.shape[1] - self.prompt_width, None].to(cdf) * cdf[:, -1:]
        token = torch.searchsorted(cdf, draw, right=True)
        return torch.full_like(scores, -torch.inf).scatter_(1, token, 0.0)

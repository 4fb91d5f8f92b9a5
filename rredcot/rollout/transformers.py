"""Generation by `transformers`, on the model that is already in memory."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from transformers import TemperatureLogitsWarper, TopKLogitsWarper, TopPLogitsWarper

from rredcot.models.modes import evaluating
from rredcot.rollout.engine import Completion, Request, Sampling


class TransformersEngine:
    def __init__(self, model: Any, eos_ids: Sequence[int], batch_size: int = 64) -> None:
        self.model, self.eos_ids, self.batch_size = model, list(eos_ids), batch_size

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
        with evaluating(self.model):
            output = self.model.generate(
                input_ids=ids.clamp(min=0),
                attention_mask=(ids >= 0).long(),
                max_new_tokens=max(request.max_tokens for request in requests),
                eos_token_id=self.eos_ids,
                pad_token_id=self.eos_ids[0],
                logits_processor=[_Draw(requests, sampling, width)] if sampling.temperature else [],
                stopping_criteria=[lambda ids, scores, **_: ids.shape[1] >= limits],
                # Stated, so that the model's own generation config cannot change them.
                do_sample=False,
                num_beams=1,
                repetition_penalty=1.0,
                use_cache=True,
            )
        rows = zip(output[:, width:].tolist(), requests, strict=True)
        return [self._finish(row[: request.max_tokens]) for row, request in rows]

    def _finish(self, ids: list[int]) -> Completion:
        end = next((i + 1 for i, token in enumerate(ids) if token in self.eos_ids), None)
        return Completion(ids[:end], truncated=end is None)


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

"""Inner products between the gradients of log p of parts of rollouts.

With them, the length of any weighted sum of those gradients is a small matrix product. A part is
the tokens between two neighbouring `edges`, less those that the model did not write.
"""

import math
import time
from collections.abc import Iterator, Sequence
from copy import deepcopy
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from transformers import PreTrainedModel

from rredcot.credit.scoring.head import chunk_rows
from rredcot.credit.trace import Trace
from rredcot.errors import RredcotError
from rredcot.models.attention import why_unpackable
from rredcot.models.modes import evaluating

MAX_NUMBERS = 2**27  # Of all the parts' gradients together: 512 MB.
_TOKENS_FOR_SCALE = 4096

Edges = Sequence[Sequence[int]]


class InnerProducts(NamedTuple):
    """`matrix` has the parts of all rollouts in order. `seconds` is that of the forward passes."""

    matrix: np.ndarray
    seconds: float


@torch.no_grad()
def for_head(
    model: PreTrainedModel, traces: Sequence[Trace], edges: Edges, temperature: float, budget: int
) -> InnerProducts:
    """Return the inner products for a linear map in front of the LM head.

    There a token's gradient needs no backward pass: it is the outer product of W[y] − Σ p·W and
    the hidden state. That state's coordinates are scaled to unit size, much as Adam would. Where
    the gradients would not fit in memory, both factors are projected at random, which keeps inner
    products on average.
    """
    weight = model.get_output_embeddings().weight
    parts, size = sum(len(each) - 1 for each in edges), weight.shape[1]
    width = min(size, max(math.isqrt(MAX_NUMBERS // parts), 1))
    seed = sum(map(sum, (trace.rollout.completion_ids for trace in traces)))
    left, right = (_projection(size, width, seed + i).to(weight.device) for i in range(2))
    gradients = torch.zeros(parts, width, width, device=weight.device)

    with evaluating(model):
        passes = _HiddenStates(model, budget)
        first = list(_first_tokens(map(passes.of, traces), _TOKENS_FOR_SCALE))
        scale = torch.cat(first).float().square().mean(dim=0).rsqrt().nan_to_num(posinf=0)
        part = 0
        for index, (trace, cuts) in enumerate(zip(traces, edges, strict=True)):
            hidden = first[index] if index < len(first) else passes.of(trace)
            errors = passes.errors(hidden, trace, temperature) @ left
            states = (hidden.float() * scale) @ right
            for start, end in pairwise(cuts):
                gradients[part] = errors[start:end].T @ states[start:end]
                part += 1
    flat = gradients.flatten(1)
    return InnerProducts((flat @ flat.T).cpu().numpy(), passes.seconds)


def for_all_weights(
    model: PreTrainedModel, traces: Sequence[Trace], edges: Edges, temperature: float, budget: int
) -> InnerProducts:
    """Return the inner products for all weights. Only a tiny model can afford its many passes."""
    weights = list(model.parameters())
    parts, size = sum(len(each) - 1 for each in edges), sum(map(torch.numel, weights))
    if parts * size > 4 * MAX_NUMBERS:
        raise RredcotError(
            f"The gradients of {parts} segments for {size:,} weights would not fit in memory. Use "
            "analysis.parameters=head."
        )
    gradients, seconds = [], 0.0
    with evaluating(model), torch.enable_grad():
        for trace, cuts in zip(traces, edges, strict=True):
            prompt, ids = trace.rollout.prompt_ids, trace.rollout.completion_ids
            began = time.perf_counter()
            logits = model(torch.tensor([[*prompt, *ids]], device=model.device)).logits
            seconds += time.perf_counter() - began
            logps = (logits[0, len(prompt) - 1 : -1].float() / temperature).log_softmax(-1)
            own = logps[range(len(ids)), ids] * torch.tensor(trace.loss_mask, device=model.device)
            for start, end in pairwise(cuts):
                found = torch.autograd.grad(
                    own[start:end].sum(), weights, retain_graph=True, materialize_grads=True
                )
                gradients.append(torch.cat([each.flatten() for each in found]).float())
    flat = torch.stack(gradients)
    return InnerProducts((flat @ flat.T).cpu().numpy(), seconds)


class _HiddenStates:
    """Passes rollouts `budget` tokens at a time, and the prompt that they share once."""

    def __init__(self, model: PreTrainedModel, budget: int) -> None:
        self.model, self.budget, self.head = model, budget, model.get_output_embeddings()
        self.seconds = 0.0
        self._prompt: Sequence[int] | None = None
        self._prompt_cache: object = None

    def of(self, trace: Trace) -> Tensor:
        """Return what the LM head gets for each token of the completion: (tokens, size)."""
        *prompt, last = trace.rollout.prompt_ids
        ids = [last, *trace.rollout.completion_ids[:-1]]
        if why_unpackable(self.model) or not prompt:  # Not every cache can be extended.
            return self._pass([*prompt, *ids], None, use_cache=False)[0][len(prompt) :]
        if prompt != self._prompt:
            self._prompt, self._prompt_cache = prompt, self._pass(prompt, None)[1]
        cache, chunks = deepcopy(self._prompt_cache), []
        for start in range(0, len(ids), self.budget):
            hidden, cache = self._pass(ids[start : start + self.budget], cache)
            chunks.append(hidden)
        return torch.cat(chunks)

    def errors(self, hidden: Tensor, trace: Trace, temperature: float) -> Tensor:
        """Return W[y] − Σ p·W for each token, and 0 for one that the model did not write."""
        weight, began = self.head.weight, time.perf_counter()
        targets = torch.tensor(trace.rollout.completion_ids, device=weight.device)
        own = torch.tensor(trace.loss_mask, device=weight.device).nonzero()[:, 0]
        config = self.model.config.get_text_config()  # Some models scale or cap their logits.
        scale = (getattr(config, "logit_scale", 1) or 1) / getattr(config, "logits_scaling", 1)
        cap = getattr(config, "final_logit_softcapping", None)
        errors = torch.zeros(hidden.shape, device=weight.device)
        for rows in own.split(chunk_rows(self.model)):
            logits = self.head(hidden[rows].to(weight.dtype)).float() * scale
            logits = cap * (logits / cap).tanh() if cap else logits
            # Subtracting here, and not after the product, keeps a sure token's small error exact.
            missing = -(logits / temperature).log_softmax(-1).clamp_(min=-60).exp_()
            missing[range(len(rows)), targets[rows]] += 1
            if cap:
                missing *= 1 - (logits / cap).square()
            errors[rows] = (missing.to(weight.dtype) @ weight).float()
        self.seconds += self._since(began) / 2  # A forward pass has only the first product.
        return errors

    def _pass(self, ids: list[int], cache: object, use_cache: bool = True) -> tuple[Tensor, object]:
        found, began = [], time.perf_counter()

        def keep(module: torch.nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor]:
            found.append(inputs[0][0])
            return (inputs[0][:, -1:],)  # The logits of all tokens would not fit.

        input_ids = torch.tensor([ids], device=self.model.device)
        cached = {"past_key_values": cache} if use_cache else {}
        with self.head.register_forward_pre_hook(keep):
            output = self.model(input_ids=input_ids, use_cache=use_cache, **cached)
        self.seconds += self._since(began)
        return found[0], output.get("past_key_values")

    def _since(self, began: float) -> float:
        if self.model.device.type == "cuda":
            torch.cuda.synchronize()
        return time.perf_counter() - began


def _first_tokens(hidden_states: Iterator[Tensor], tokens: int) -> Iterator[Tensor]:
    """Yield whole rollouts' hidden states until they cover `tokens` tokens."""
    for hidden in hidden_states:
        yield hidden
        tokens -= len(hidden)
        if tokens <= 0:
            return


def _projection(size: int, width: int, seed: int) -> Tensor:
    """Return (size, width) with orthogonal columns, such that P·Pᵀ is I on average."""
    if width == size:
        return torch.eye(size)
    normal = torch.randn(size, width, generator=torch.Generator().manual_seed(seed))
    return torch.linalg.qr(normal).Q * math.sqrt(size / width)

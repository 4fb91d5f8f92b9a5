"""Inner products between the gradients of log p of parts of rollouts.

With them, the length of any weighted sum of those gradients is a small matrix product. A part is
the tokens between two neighbouring `edges`, less those that the model did not write. Both ways to
take them return the matrix of all parts in order, and the seconds of the forward passes.
"""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from itertools import chain, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers import PreTrainedModel

from rredcot.credit.scoring.head import chunk_rows
from rredcot.credit.trace import Trace
from rredcot.errors import RredcotError
from rredcot.models.attention import why_unpackable
from rredcot.models.model import evaluating

MAX_NUMBERS = 2**27  # Of all the parts' gradients together: 512 MB.
_TOKENS_FOR_SCALE = 4096

Edges = Sequence[Sequence[int]]


@torch.no_grad()
def for_head(
    model: PreTrainedModel, traces: Sequence[Trace], edges: Edges, temperature: float, budget: int
) -> tuple[np.ndarray, float]:
    """Return the inner products for a linear map in front of the LM head.

    There a token's gradient needs no backward pass: it is the outer product of W[y] − Σ p·W and
    the hidden state. That state's coordinates are scaled to unit size, much as Adam would. Where
    the gradients would not fit in memory, both factors are projected at random, which keeps inner
    products on average.
    """
    size = model.get_output_embeddings().weight.shape[1]
    parts = sum(len(each) - 1 for each in edges)
    width = min(size, math.isqrt(MAX_NUMBERS // parts))
    seed = sum(sum(trace.rollout.completion_ids) for trace in traces)
    left, right = (_projection(size, width, seed + i).to(model.device) for i in range(2))
    gradients = torch.zeros(parts, width, width, device=model.device)
    passes: list[float] = []
    heads: list[float] = []

    with evaluating(model):
        # The first rollouts give the scale, since the states of all might not fit in memory.
        later, first = _hidden_states(model, traces, budget, passes), []
        for hidden in later:
            first.append(hidden)
            if sum(map(len, first)) >= _TOKENS_FOR_SCALE:
                break
        scale = torch.cat(first).float().square().mean(dim=0).rsqrt().nan_to_num(posinf=0)
        part = 0
        for hidden, trace, cuts in zip(chain(first, later), traces, edges, strict=True):
            with _timed(heads):
                errors = _errors(model, hidden, trace, temperature)
            errors, states = errors @ left, (hidden.float() * scale) @ right
            for start, end in pairwise(cuts):
                gradients[part] = errors[start:end].T @ states[start:end]
                part += 1
    flat = gradients.flatten(1)
    # A forward pass has only the first of the two products in `_errors`.
    return (flat @ flat.T).cpu().numpy(), sum(passes) + sum(heads) / 2


def for_all_weights(
    model: PreTrainedModel, traces: Sequence[Trace], edges: Edges, temperature: float, budget: int
) -> tuple[np.ndarray, float]:
    """Return the inner products for all weights. Only a tiny model can afford its many passes."""
    weights = list(model.parameters())
    if sum(len(each) - 1 for each in edges) * model.num_parameters() > 4 * MAX_NUMBERS:
        raise RredcotError("The gradients would not fit in memory. Use analysis.parameters=head.")
    gradients = []
    passes: list[float] = []
    with evaluating(model), torch.enable_grad():
        for trace, cuts in zip(traces, edges, strict=True):
            prompt, ids = trace.rollout.prompt_ids, trace.rollout.completion_ids
            with _timed(passes):
                logits = model(torch.tensor([[*prompt, *ids]], device=model.device)).logits
            logps = (logits[0, len(prompt) - 1 : -1].float() / temperature).log_softmax(-1)
            own = logps[range(len(ids)), ids] * logps.new_tensor(trace.loss_mask)
            for start, end in pairwise(cuts):
                found = torch.autograd.grad(
                    own[start:end].sum(), weights, retain_graph=True, materialize_grads=True
                )
                gradients.append(torch.cat([each.flatten() for each in found]))
    flat = torch.stack(gradients).float()
    return (flat @ flat.T).cpu().numpy(), sum(passes)


def _hidden_states(
    model: PreTrainedModel, traces: Sequence[Trace], budget: int, seconds: list[float]
) -> Iterator[Tensor]:
    """Yield what the LM head gets for each completion: (tokens, size).

    As in the update, a prompt that rollouts share is passed once. Their tokens follow it `budget`
    at a time, unless the model's cache cannot be extended that way.
    """
    states: list[Tensor] = []

    def keep(head: torch.nn.Module, inputs: tuple[Tensor, ...]) -> Tensor:
        states.append(inputs[0][0])
        return inputs[0][:, -1:]  # The logits of all tokens would not fit.

    def forward(ids: list[int], **options: Any) -> Any:
        with _timed(seconds), model.get_output_embeddings().register_forward_pre_hook(keep):
            return model(input_ids=torch.tensor([ids], device=model.device), **options)

    last_prompt = prompt_cache = None
    for trace in traces:
        *prompt, last = trace.rollout.prompt_ids
        ids = [last, *trace.rollout.completion_ids[:-1]]
        if why_unpackable(model) or not prompt:
            forward(prompt + ids, use_cache=False)
        else:
            if prompt != last_prompt:
                last_prompt, prompt_cache = prompt, forward(prompt, use_cache=True).past_key_values
            cache = deepcopy(prompt_cache)
            for start in range(0, len(ids), budget):
                forward(ids[start : start + budget], past_key_values=cache, use_cache=True)
        yield torch.cat(states)[-len(ids) :]
        states.clear()


def _errors(model: PreTrainedModel, hidden: Tensor, trace: Trace, temperature: float) -> Tensor:
    """Return W[y] − Σ p·W for each token, and 0 for one that the model did not write."""
    head, device = model.get_output_embeddings(), hidden.device
    targets = torch.tensor(trace.rollout.completion_ids, device=device)
    own = torch.tensor(np.flatnonzero(trace.loss_mask), device=device)
    config = model.config.get_text_config()  # Some models scale or cap their logits.
    scale = (getattr(config, "logit_scale", 1) or 1) / getattr(config, "logits_scaling", 1)
    cap = getattr(config, "final_logit_softcapping", None)
    errors = torch.zeros(hidden.shape, device=device)
    for rows in own.split(chunk_rows(model)):
        logits = head(hidden[rows].to(head.weight.dtype)).float() * scale
        if cap:
            logits = cap * (logits / cap).tanh()
        # Subtracting here, and not after the product, keeps a sure token's small error exact.
        missing = -(logits / temperature).log_softmax(-1).clamp_(min=-60).exp_()
        missing[range(len(rows)), targets[rows]] += 1
        if cap:
            missing *= 1 - (logits / cap).square()
        errors[rows] = (missing.to(head.weight.dtype) @ head.weight).float()
    return errors


def _projection(size: int, width: int, seed: int) -> Tensor:
    """Return (size, width) with orthogonal columns, such that P·Pᵀ is I on average."""
    if width == size:
        return torch.eye(size)
    normal = torch.randn(size, width, generator=torch.Generator().manual_seed(seed))
    return torch.linalg.qr(normal).Q * math.sqrt(size / width)


@contextmanager
def _timed(seconds: list[float]) -> Iterator[None]:
    """Add the block's duration to `seconds`."""
    start = time.perf_counter()
    yield
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    seconds.append(time.perf_counter() - start)

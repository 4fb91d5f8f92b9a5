"""Gradient attribution: how strongly the completion's log-probability depends on a segment."""

from typing import TYPE_CHECKING, ClassVar

import numpy as np

from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.rollout import Rollout
from rredcot.credit.trace import ScoredTrace
from rredcot.models.model import evaluating
from rredcot.settings import settings

if TYPE_CHECKING:
    from transformers import PreTrainedModel


@settings
class Gradient(Estimator):
    """δ_t is the mean over the segment's tokens of ‖∂ log p(completion) / ∂ embedding‖₁."""

    signed: ClassVar[bool] = False
    looks_ahead: ClassVar[bool] = True
    shardable: ClassVar[bool] = False

    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        norms = _gradient_norms(tools.model, trace.rollout)[: trace.thinking]
        means = trace.by_segment(norms) / np.diff(trace.boundaries)
        return Estimate({"gradient": means})


def _gradient_norms(model: "PreTrainedModel", rollout: Rollout) -> np.ndarray:
    import torch

    from rredcot.credit.scoring.head import reduce_logits, reducing_head
    from rredcot.models.attention import why_unpackable

    ids = torch.tensor([[*rollout.prompt_ids, *rollout.completion_ids]], device=model.device)
    start = len(rollout.prompt_ids)
    targets = ids[0, start:]
    with torch.enable_grad(), evaluating(model):
        embeddings = model.get_input_embeddings()(ids).detach().requires_grad_()
        inputs = {"inputs_embeds": embeddings[:, :-1], "logits_to_keep": len(targets)}
        if why_unpackable(model):  # It may change the logits after its head, so they must be held.
            logits = model(**inputs, use_cache=False).logits
            logps = [reduce_logits(logits[0, -len(targets) :], targets)]
        else:
            with reducing_head(model, targets) as logps:
                model(**inputs, use_cache=False)
        (gradient,) = torch.autograd.grad(torch.cat(logps)[:, 0].sum(), embeddings)
    return gradient[0, start:].float().abs().sum(-1).cpu().double().numpy()

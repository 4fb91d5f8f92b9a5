"""The supervised term: cross-entropy on the reference solutions, beside the policy gradient."""

from torch import Tensor

from rredcot.credit.estimators.probing import answer_probe
from rredcot.credit.trace import Trace
from rredcot.models.chat import Chat


def reference_ids(trace: Trace, chat: Chat) -> list[int]:
    """Return the row's first solution and its answer as a completion; none without a solution."""
    if not trace.rollout.solutions:
        return []
    cue, answer = answer_probe(chat, trace.rollout.answer, trace.prefilled)
    return [*chat.encode(trace.rollout.solutions[0]), *cue, *answer, chat.tokenizer.eos_token_id]


def cross_entropy(logps: Tensor, mask: Tensor, tokenwise: bool) -> Tensor:
    """Return each row's mean of −log p: (rows, tokens) → (rows,).

    `tokenwise` weighs a token by p·(1 − p), as CHORD does. That leaves out what the model knows
    already, and what is so foreign to it that learning it would disrupt the policy.
    """
    p = logps.detach().exp()
    weights = mask * p * (1 - p) if tokenwise else mask
    return -(weights * logps).sum(-1) / mask.sum(-1).clamp(min=1)


def decayed(weight: float, step: int, steps: int | None) -> float:
    """Return `weight` at step 0, falling in a line to 0 at `steps` if there is such a step."""
    return weight * max(0.0, 1 - step / steps) if steps else weight

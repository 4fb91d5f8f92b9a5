"""What the `objective` group points at, and its supervised term."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from rredcot.credit.estimators.reference import answer_probe
from rredcot.credit.trace import Trace
from rredcot.models.chat import Chat
from rredcot.models.thinking import THINK_CLOSE, Tags, opening_of, standard
from rredcot.settings import Count, NonNegative, settings
from rredcot.training.checks import check_supervised_solutions

if TYPE_CHECKING:
    from torch import Tensor

LossType = Literal["grpo", "bnpo", "dr_grpo", "dapo", "cispo", "sapo", "luspo", "vespo"]

_SHORT_SOLUTION = 2048  # So many tokens of a solution are learnt under any length limit.


@settings
class Objective:
    """The normaliser on top of the per-token advantages, under TRL's names."""

    loss_type: LossType = "grpo"
    scale_rewards: Literal["group", "batch", "none"] = "group"
    max_token_weight: Annotated[float, Field(ge=1)] | None = None
    supervised_weight: NonNegative = 0.0
    supervised_decay_steps: Count | None = None
    supervised_tokenwise: bool = False


@settings
class Supervision:
    """Cross-entropy on the reference solutions, beside the policy gradient.

    Its `weight` falls linearly to 0 at `decay_steps`, if that is set. `tokenwise` weighs a token
    by p·(1 − p), as CHORD does. That leaves out what the model knows already, and what is so
    foreign to it that learning it would disrupt the policy.
    """

    weight: NonNegative
    decay_steps: Count | None
    tokenwise: bool

    def weight_at(self, step: int) -> float:
        return self.weight * max(0, 1 - step / self.decay_steps if self.decay_steps else 1)

    def token_losses(self, logps: "Tensor") -> "Tensor":
        p = logps.detach().exp()
        return -logps * (p * (1 - p) if self.tokenwise else 1)


def reference_ids(trace: Trace, chat: Chat, length_limit: int | None, context: float) -> list[int]:
    """Return the row's first solution and its answer as a completion; none without both.

    It is cut at the model's `context`, and at the larger of `length_limit` and `_SHORT_SOLUTION`.
    """
    solutions, answer = trace.rollout.solutions, trace.rollout.answer
    if not (solutions and answer):
        return []
    check_supervised_solutions(solutions[:1])
    text = _as_the_model_writes(solutions[0], trace, chat)
    is_thinking = trace.in_tags and chat.tags.close not in text
    cue_ids, answer_ids = answer_probe(chat, answer, is_thinking)
    ids = [*chat.encode(text), *cue_ids, *answer_ids, chat.end_of_turn_id]
    most_tokens = max(length_limit, _SHORT_SOLUTION) if length_limit else len(ids)
    free = max(context - len(trace.rollout.prompt_ids), 0)
    return ids[: int(min(most_tokens, free))]


def _as_the_model_writes(solution: str, trace: Trace, chat: Chat) -> str:
    """Escape the solution, and open its thinking once, as the rollout has opened its own."""
    if not trace.in_tags:
        return chat.escape(solution)
    tags = chat.tags
    text = standard(solution.replace(tags.lead + tags.close, tags.close), tags)
    text = text.removeprefix(opening_of(text, Tags())).replace(THINK_CLOSE, tags.lead + tags.close)
    opening = "" if trace.prefilled else opening_of("".join(trace.pieces), tags)
    return opening + chat.escape(text)

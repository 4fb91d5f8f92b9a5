"""The supervised term: cross-entropy on the reference solutions, beside the policy gradient."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from rredcot.credit.estimators.reference import answer_probe
from rredcot.credit.trace import Trace
from rredcot.models.chat import Chat
from rredcot.settings import Count, NonNegative, settings
from rredcot.training import batches, checks
from rredcot.training.batches import Batch
from rredcot.training.packing import TrainingSample


@dataclass(frozen=True, kw_only=True)
class SupervisedSample(TrainingSample):
    """A reference solution. `weight` is the share of this rank's rollouts that it stands for."""

    weight: float


@settings
class Supervision:
    """The supervised term. Its `weight` falls linearly to 0 at `decay_steps`, if that is set.

    `tokenwise` weighs a token by p·(1 − p), as CHORD does. That leaves out what the model knows
    already, and what is so foreign to it that learning it would disrupt the policy.
    """

    weight: NonNegative = 0.0
    decay_steps: Count | None = None
    tokenwise: bool = False

    def weight_at(self, step: int) -> float:
        return self.weight * max(0.0, 1 - step / self.decay_steps if self.decay_steps else 1.0)

    def loss(self, logps: Tensor, mask: Tensor) -> Tensor:
        """Return the mean of −log p over the last dimension: (…, tokens) → (…)."""
        p = logps.detach().exp()
        weights = mask * p * (1 - p) if self.tokenwise else mask
        return -(weights * logps).sum(-1) / mask.sum(-1).clamp(min=1)

    def samples(self, micro_batches: Sequence[Batch]) -> list[SupervisedSample]:
        """Return each reference once, though every rollout of its group has it."""
        weights: dict[tuple[tuple[int, ...], tuple[int, ...]], float] = defaultdict(float)
        for batch in micro_batches:
            for prompt, ids in zip(batches.prompts(batch), batch["references"], strict=True):
                weights[prompt, tuple(ids)] += 1 / (len(batch["references"]) * len(micro_batches))
        return [
            SupervisedSample(prompt, ids, weight=weight)
            for (prompt, ids), weight in weights.items()
            if ids
        ]

    def as_batch(self, batch: Batch) -> Batch:
        """Return the batch's prompts with their references for completions."""
        rows = [torch.tensor(ids or [-1]) for ids in batch["references"]]
        ids = pad_sequence(rows, batch_first=True, padding_value=-1).to(batch["prompt_ids"].device)
        completions = {"completion_ids": ids.clamp(min=0), "completion_mask": (ids >= 0).long()}
        return {name: batch[name] for name in ("prompt_ids", "prompt_mask")} | completions


def reference_ids(trace: Trace, chat: Chat) -> list[int]:
    """Return the row's first solution and its answer as a completion; none without both."""
    if not (trace.rollout.solutions and trace.rollout.answer):
        return []
    checks.check_supervised_solutions(trace.rollout.solutions[:1])
    cue, answer = answer_probe(chat, trace.rollout.answer, trace.prefilled)
    solution = chat.encode(chat.escape(trace.rollout.solutions[0]))
    return [*solution, *cue, *answer, chat.end_of_turn_id]

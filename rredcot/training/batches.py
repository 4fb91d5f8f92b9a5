"""Reading TRL's padded batches, and handing the tokens' advantages back to them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from rredcot.credit.result import Credit
from rredcot.credit.rollout import with_padding, without_padding
from rredcot.training.packing import TrainingSample

# Under TRL's names. Besides tensors it holds `references`, a list for the supervised term.
Batch = dict[str, Any]


def loss_mask(batch: Batch) -> Tensor:
    return batch["completion_mask"] * batch.get("tool_mask", 1)


def has_token_advantages(batch: Batch) -> bool:
    return batch["advantages"].ndim > 1 and batch["advantages"].shape[1] > 1


def token_advantages(batch: Batch) -> Tensor:
    """Return an advantage for each token, also where a rollout has only one."""
    rows = len(batch["advantages"])
    return batch["advantages"].reshape(rows, -1).expand_as(batch["completion_ids"])


def trimmed(batch: Batch) -> Batch:
    """TRL drops a micro-batch's spare padding, but not from the advantages."""
    if not has_token_advantages(batch):
        return batch
    return batch | {"advantages": batch["advantages"][:, : batch["completion_ids"].shape[1]]}


def moved(batch: Batch, device: torch.device | str) -> Batch:
    return {k: v.to(device) if isinstance(v, Tensor) else v for k, v in batch.items()}


def prompts(batch: Batch) -> list[tuple[int, ...]]:
    return list(map(tuple, without_padding(batch["prompt_ids"], batch["prompt_mask"])))


def lengths(batch: Batch) -> list[int]:
    """Return each completion's length, which is 0 if it is masked as a whole."""
    positions = torch.arange(1, batch["completion_mask"].shape[1] + 1)
    return (positions * batch["completion_mask"].cpu().bool()).amax(dim=1).tolist()


def samples(batch: Batch) -> dict[int, TrainingSample]:
    """Return, by row, the rollouts that are not masked as a whole, without their padding."""
    completions, support = batch["completion_ids"].cpu(), batch.get("sampling_mask")
    return {
        row: TrainingSample(
            prompt,
            completions[row, :length].tolist(),
            None if support is None else support[row, :length].cpu().numpy(),
        )
        for row, (prompt, length) in enumerate(zip(prompts(batch), lengths(batch), strict=True))
        if length
    }


def model_inputs(batch: Batch) -> tuple[Tensor, Tensor, int]:
    """Return the ids, the attention mask, and how many of the last tokens are completion."""
    ids = torch.cat([batch["prompt_ids"], batch["completion_ids"]], dim=1)
    mask = torch.cat([batch["prompt_mask"], batch["completion_mask"]], dim=1)
    return ids, mask, batch["completion_ids"].shape[1]


def with_sequence_ratio(batch: Batch, logps: Tensor) -> Batch:
    """Shift the old log-probabilities, so that each token's ratio has its rollout's value.

    At token level TRL's loss then is GSPO's token form, as in `loss._importance_ratio`.
    """
    old, mask = batch["old_per_token_logps"], loss_mask(batch)
    mean_log_ratio = ((logps - old) * mask).sum(-1) / mask.sum(-1).clamp(min=1)
    shifted = logps - mean_log_ratio.unsqueeze(-1)
    changes = {"old_per_token_logps": shifted}
    if "sampling_per_token_logps" in batch:  # vLLM's correction uses its distance from `old`.
        changes["sampling_per_token_logps"] = batch["sampling_per_token_logps"] + shifted - old
    return batch | changes


def of_model_inputs(ids: Tensor, mask: Tensor, completion_tokens: int) -> Batch:
    """The inverse of `model_inputs`."""
    start = ids.shape[1] - completion_tokens
    return {
        "prompt_ids": ids[:, :start],
        "prompt_mask": mask[:, :start],
        "completion_ids": ids[:, start:],
        "completion_mask": mask[:, start:],
    }


def padded_advantages(credits: Sequence[Credit], batch: Batch) -> Tensor:
    """Return each token's advantage as (rows, tokens), with 0 wherever the loss is masked."""
    mask = loss_mask(batch)
    counts = torch.tensor([len(credit.trace.rollout.completion_ids) for credit in credits])
    is_token = torch.arange(mask.shape[1]) < counts.unsqueeze(1)
    padded = with_padding([credit.per_token() for credit in credits], is_token)
    return padded.to(mask.device) * mask

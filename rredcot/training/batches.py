"""TRL's padded batches, taken apart and put together by shape, with no list of their keys."""

from collections.abc import Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from rredcot.internals.grpo import Batch
from rredcot.training.packing import Sample


def loss_mask(batch: Batch) -> Tensor:
    return batch["completion_mask"] * batch.get("tool_mask", 1)


def token_advantages(batch: Batch) -> Tensor:
    """(rows, tokens), or (rows, 1) where all of a rollout's tokens have the same."""
    return batch["advantages"].view(len(batch["advantages"]), -1)


def trimmed(batch: Batch) -> Batch:
    """TRL drops a micro-batch's spare padding, but not from the advantages."""
    width, advantages = batch["completion_ids"].shape[1], batch["advantages"]
    return batch | {"advantages": advantages[:, :width] if advantages.ndim > 1 else advantages}


def moved(batch: Batch, device: torch.device | str) -> Batch:
    return {k: v.to(device) if isinstance(v, Tensor) else v for k, v in batch.items()}


def prompts(batch: Batch) -> list[tuple[int, ...]]:
    pairs = zip(batch["prompt_ids"].tolist(), batch["prompt_mask"].tolist(), strict=True)
    return [tuple(i for i, real in zip(*pair, strict=True) if real) for pair in pairs]


def samples(batch: Batch, name: object) -> Iterator[Sample]:
    """Yield the rows that have a completion, without their padding. A key is (`name`, row)."""
    lengths, support = batch["completion_mask"].sum(dim=1).tolist(), batch.get("sampling_mask")
    completions = batch["completion_ids"].tolist()
    for row, (prompt, length) in enumerate(zip(prompts(batch), lengths, strict=True)):
        if length:
            own = None if support is None else support[row, :length].cpu()
            yield Sample((name, row), prompt, completions[row][:length], own)


def placed(values: dict[int, Tensor], like: Tensor) -> Tensor:
    """Return a tensor of the shape of `like`, with these rows' `values` and otherwise 0."""
    rows = torch.stack([F.pad(each, (0, like.shape[1] - len(each))) for each in values.values()])
    index = torch.tensor(list(values), device=like.device)
    return rows.new_zeros(like.shape).index_copy(0, index, rows)


def silenced(batch: Batch, but: Sequence[int]) -> Batch:
    """Zero the other rows' advantages and log-probabilities, and with them their loss.

    Their masks stay, so the loss keeps the normaliser of the whole batch.
    """
    others = torch.ones_like(batch["completion_mask"][:, 0], dtype=torch.bool)
    others[list(but)] = False
    return batch | {
        name: value.masked_fill(others.view(-1, *[1] * (value.ndim - 1)), 0)
        for name, value in _by_row(batch)
        if value.is_floating_point()
    }


def joined(parts: Sequence[tuple[Batch, list[int]]]) -> Batch:
    """Return one batch of the given rows of each, padded on the right."""
    columns = {}
    for name, _ in _by_row(parts[0][0]):
        values = [batch[name][rows] for batch, rows in parts]
        shape = [max(sizes) for sizes in zip(*(value.shape[1:] for value in values), strict=True)]
        columns[name] = torch.cat([_grown(value, shape) for value in values])
    return parts[0][0] | columns


def _by_row(batch: Batch) -> list[tuple[str, Tensor]]:
    return [(k, v) for k, v in batch.items() if isinstance(v, Tensor) and v.ndim]


def _grown(value: Tensor, shape: Sequence[int]) -> Tensor:
    gaps = [wanted - size for wanted, size in zip(shape, value.shape[1:], strict=True)]
    return F.pad(value, [side for gap in reversed(gaps) for side in (0, gap)])

"""Preparing TRL's inputs so that its own loss honours per-token advantages, and wastes no rows."""

import logging
from typing import Any

import torch
from torch import Tensor
from trl import GRPOTrainer

from rredcot.training import mismatch

log = logging.getLogger(__name__)

# The inputs that have a column for each completion token.
_PER_TOKEN = (
    "completion_ids",
    "completion_mask",
    "advantages",
    "old_per_token_logps",
    "sampling_per_token_logps",
    "sampling_mask",
    "ref_per_token_logps",
)


class TokenAdvantageLoss(GRPOTrainer):
    importance_sampling_level: str
    _in_loss: dict[str, Any] | None = None
    _warned = False

    def any_rank(self, flag: bool) -> bool:
        return self._largest(int(flag)) > 0

    def _compute_loss(self, model: Any, inputs: dict[str, Any]) -> Tensor:
        # TRL trims the padding of a fixed list of inputs, and `advantages` is not on it.
        inputs = _trimmed(inputs, inputs["completion_ids"].shape[1])
        if not self._only_advantages_teach():
            return self._stock_loss(model, inputs)
        mask = inputs["completion_mask"]
        teaches = (inputs["advantages"].view(len(mask), -1) * mask).ne(0).any(dim=1)
        # All ranks keep the same number of rows, because TRL gathers a value for each.
        count = self._largest(int(teaches.sum()))
        self._note({"skipped_rows": 1 - count / len(mask)})
        if count == 0:
            return self._zero_loss(model, inputs)
        if count == len(mask):
            return self._stock_loss(model, inputs)
        kept = _rows(inputs, teaches.int().argsort(descending=True, stable=True)[:count])
        longest = max(int(kept["completion_mask"].sum(dim=1).max()), 1)
        multiple = self.pad_to_multiple_of or 1
        kept = _trimmed(kept, -(-longest // multiple) * multiple)
        # Undo the change in the normaliser. That of `dapo` was fixed at generation.
        tokens = kept["completion_mask"].sum() / mask.sum().clamp(min=1)
        share = {"dapo": 1.0, "bnpo": tokens}.get(self.loss_type, count / len(mask))
        return self._stock_loss(model, kept) * share

    def _only_advantages_teach(self) -> bool:
        """Whether a row whose advantages are all 0 has no part in the gradient."""
        other_terms = self.beta or self._entropy_bonus_enabled or self.aux_loss_enabled
        return self.model.training and not other_terms and self.top_entropy_quantile == 1

    def _zero_loss(self, model: Any, inputs: dict[str, Any]) -> Tensor:
        """Pass one token, so that each weight gets a zero gradient and Adam steps as it would."""
        token = _trimmed(_rows(inputs, slice(1)), 1)
        ids = torch.cat([token["prompt_ids"][:, -1:], token["completion_ids"]], dim=1)
        logps = self._get_per_token_logps_and_entropies(model, ids, torch.ones_like(ids), 1)[0]
        return logps.sum() * 0

    def _stock_loss(self, model: Any, inputs: dict[str, Any]) -> Tensor:
        level = self.importance_sampling_level
        self._by_sequence = level == "sequence" and inputs["advantages"].ndim == 2
        self.importance_sampling_level = "token" if self._by_sequence else level
        self._in_loss = inputs
        try:
            return super()._compute_loss(model, inputs)
        finally:
            self.importance_sampling_level, self._in_loss = level, None

    def _get_per_token_logps_and_entropies(self, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        result = super()._get_per_token_logps_and_entropies(*args, **kwargs)
        if self._in_loss is not None:  # TRL reads the old log-probabilities only after this.
            if self.use_vllm:
                self._compare_with_vllm(self._in_loss, result[0].detach())
            if self._by_sequence:
                _use_sequence_ratio(self._in_loss, result[0].detach())
        return result

    def _compare_with_vllm(self, inputs: dict[str, Any], logps: Tensor) -> None:
        mask = inputs["completion_mask"]
        old = inputs.get("old_per_token_logps", logps)
        gap = ((old - inputs["sampling_per_token_logps"]) * mask).nan_to_num(0.0)
        lost = mismatch.masked(gap, self.args)
        sums = torch.stack([gap.abs().sum(), (lost * mask).sum(), mask.sum()]).float()
        total_gap, masked, tokens = self.accelerator.reduce(sums).tolist()
        mean_gap, masked_share = total_gap / max(tokens, 1), masked / max(tokens, 1)
        self._note({"sampling/masked_share": masked_share})
        if not self.vllm_importance_sampling_correction:  # With it, TRL logs the gap.
            self._note({"sampling/sampling_logp_difference/mean": mean_gap})
        if not self._warned and (warning := mismatch.warning(mean_gap, masked_share)):
            self._warned = True
            log.warning(warning)

    def _largest(self, value: int) -> int:
        return int(self.accelerator.gather(torch.tensor([value], device=self.args.device)).max())

    def _note(self, metrics: dict[str, float]) -> None:
        store = self._metrics["train" if self.model.training else "eval"]
        for name, value in metrics.items():
            store[name].append(value)


def _use_sequence_ratio(inputs: dict[str, Any], logps: Tensor) -> None:
    """Make each token's ratio that of its sequence in value, and its own in gradient.

    This is GSPO's token form. TRL's sequence ratio has one gradient for all of a row's tokens,
    so their advantages would act only through their sum. On-policy, both ratios are 1 already.
    """
    if (old := inputs.get("old_per_token_logps")) is None:
        return
    mask = inputs["completion_mask"]
    log_ratio = ((logps - old) * mask).sum(-1) / mask.sum(-1).clamp(min=1)
    inputs["old_per_token_logps"] = shifted = logps - log_ratio.unsqueeze(-1)
    if "sampling_per_token_logps" in inputs:  # vLLM's correction uses its distance from `old`.
        inputs["sampling_per_token_logps"] = inputs["sampling_per_token_logps"] + shifted - old


def _trimmed(inputs: dict[str, Any], width: int) -> dict[str, Any]:
    return {k: v[:, :width] if k in _PER_TOKEN and v.ndim > 1 else v for k, v in inputs.items()}


def _rows(inputs: dict[str, Any], rows: Tensor | slice) -> dict[str, Any]:
    return {k: v[rows] if isinstance(v, Tensor) and v.ndim else v for k, v in inputs.items()}

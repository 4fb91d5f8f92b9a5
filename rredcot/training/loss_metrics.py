"""What TRL logs about its loss, in parts that add up over passes and ranks."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from rredcot.training.loss import (
    LossInputs,
    LossOptions,
    LossOutputs,
    raw_vllm_ratio,
    vllm_correction,
)

log = logging.getLogger(__name__)

# A correction below this leaves a token as good as masked.
_VANISHED = 0.01


class Statistic(NamedTuple):
    """One pass's part of a metric. For a mean, `value` is a sum over `items`."""

    kind: Literal["mean", "min", "max"]
    value: Tensor
    items: Tensor

    def on_cpu(self) -> "Statistic":
        return Statistic(self.kind, self.value.cpu(), self.items.cpu())


Statistics = dict[str, Statistic]


@torch.no_grad()
def loss_statistics(inputs: LossInputs, outputs: LossOutputs, options: LossOptions) -> Statistics:
    mask, advantages = inputs.loss_mask, inputs.advantages
    # Where a ratio is its rollout's, TRL counts rollouts and not tokens.
    by_rollout = options.importance_sampling_level == "sequence" and not inputs.has_token_advantages
    ratio_weights = _once_a_rollout(inputs) if by_rollout else mask
    found = {"entropy": _mean(inputs.entropies, mask)}
    if outputs.kl is not None:
        found["kl"] = _mean(outputs.kl, mask)
    if outputs.vespo_weight is not None:
        weights = mask if inputs.has_token_advantages else _once_a_rollout(inputs)
        found["vespo/phi_seq_mean"] = _mean(outputs.vespo_weight, weights)
    elif options.loss_type == "cispo":
        clipped = (outputs.ratio > options.epsilon_high) & (advantages > 0)
        found["cispo_clip_ratio"] = _mean(clipped, ratio_weights)
    elif options.loss_type != "sapo":
        ratio = outputs.ratio if options.delta is None else outputs.ratio.clamp(max=options.delta)
        low = (ratio < 1 - options.epsilon) & (advantages < 0)
        high = (ratio > 1 + options.epsilon_high) & (advantages > 0)
        found["clip_ratio/low_mean"] = _mean(low, ratio_weights)
        found["clip_ratio/high_mean"] = _mean(high, ratio_weights)
        found["clip_ratio/region_mean"] = _mean(low | high, ratio_weights)
        found["clip_ratio/low_min"] = _min(inputs.rollout_mean(low), mask)
        found["clip_ratio/high_max"] = _max(inputs.rollout_mean(high), mask)
    return found


@torch.no_grad()
def sampling_statistics(inputs: LossInputs, options: LossOptions) -> Statistics:
    """How far vLLM's log-probabilities are from the trainer's, and what correcting that does."""
    assert inputs.sampling_logps is not None
    gap = (inputs.behaviour_logps - inputs.sampling_logps).abs()
    known = inputs.loss_mask * ~gap.isnan()
    correction = vllm_correction(inputs, options)
    found = {
        "sampling/sampling_logp_difference/mean": _mean(gap, known),
        "sampling/masked_share": _mean(correction < _VANISHED, inputs.loss_mask),
    }
    if not options.vllm_importance_sampling_correction:
        return found
    raw = raw_vllm_ratio(inputs, options)
    by_rollout = options.vllm_importance_sampling_mode.startswith("sequence")
    weights = _once_a_rollout(inputs) if by_rollout else inputs.loss_mask
    found["sampling/sampling_logp_difference/max"] = _max(gap, known)
    found["sampling/frac_modified_importance_sampling_ratio"] = _mean(correction != raw, weights)
    for name, ratio in {"": correction, "raw_": raw}.items():
        for statistic in _min(ratio, weights), _mean(ratio, weights), _max(ratio, weights):
            found[f"sampling/{name}importance_sampling_ratio/{statistic.kind}"] = statistic
    return found


def combined(parts: Iterable[Mapping[str, Statistic]]) -> dict[str, float]:
    """Return each metric over all the passes. One that has no items is left out."""
    by_name: dict[str, list[Statistic]] = defaultdict(list)
    for part in parts:
        for name, statistic in part.items():
            if statistic.items > 0:
                by_name[name].append(statistic)
    metrics = {}
    for name, statistics in by_name.items():
        values = [statistic.value.item() for statistic in statistics]
        if statistics[0].kind == "mean":
            metrics[name] = sum(values) / sum(statistic.items.item() for statistic in statistics)
        else:
            metrics[name] = min(values) if statistics[0].kind == "min" else max(values)
    return metrics


def _once_a_rollout(inputs: LossInputs) -> Tensor:
    """Return weights that sum to 1 over each rollout."""
    return inputs.loss_mask / inputs.rollout_sum(inputs.loss_mask).clamp(min=1)


def _mean(values: Tensor, weights: Tensor) -> Statistic:
    return Statistic("mean", torch.where(weights > 0, values * weights, 0).sum(), weights.sum())


def _min(values: Tensor, weights: Tensor) -> Statistic:
    return Statistic("min", torch.where(weights > 0, values, torch.inf).min(), weights.sum())


def _max(values: Tensor, weights: Tensor) -> Statistic:
    return Statistic("max", torch.where(weights > 0, values, -torch.inf).max(), weights.sum())


_MAX_MASKED_SHARE, _MAX_MEAN_GAP = 0.5, 0.25


class MismatchWarning:
    """Warns once if vLLM's log-probabilities are too far from the trainer's."""

    def __init__(self) -> None:
        self.warned = False

    def observe(self, metrics: Mapping[str, float]) -> None:
        masked_share = metrics.get("sampling/masked_share", 0.0)
        mean_gap = metrics.get("sampling/sampling_logp_difference/mean", 0.0)
        if self.warned or (masked_share <= _MAX_MASKED_SHARE and mean_gap <= _MAX_MEAN_GAP):
            return
        self.warned = True
        if masked_share > _MAX_MASKED_SHARE:
            log.warning(
                "vLLM's importance correction masks %.0f%% of the tokens: small gaps add up over "
                "long traces. Set vllm_importance_sampling_mode=token_truncate.",
                100 * masked_share,
            )
        else:
            log.warning(
                "vLLM and the trainer differ by %.2f nats a token. Either top_p, top_k or min_p "
                "renormalise vLLM's probabilities alone, or it has other weights or precision.",
                mean_gap,
            )

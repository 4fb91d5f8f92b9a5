"""What TRL logs about its loss, over all the passes and ranks of a step."""

from collections import defaultdict

import torch
from accelerate.utils import gather_object
from torch import Tensor
from trl import GRPOConfig

from rredcot.training.loss import LossInputs, LossOutputs, raw_vllm_ratio, vllm_correction

# A correction below this leaves a token as good as masked.
_VANISHED = 0.01


class LossMetrics:
    """A metric whose name ends in `min` or `max` is that extreme, and any other a weighted mean."""

    def __init__(self, options: GRPOConfig) -> None:
        self.options = options
        self._parts: list[tuple[str, Tensor]] = []

    @torch.no_grad()
    def add_pass(self, inputs: LossInputs, outputs: LossOutputs) -> None:
        options, add = self.options, self._add
        mask, advantages, ratio = inputs.loss_mask, inputs.advantages, outputs.ratio
        # Of a number that a rollout's tokens share, TRL takes the mean over rollouts.
        by_rollout = mask / inputs.rollout_sum(mask).clamp(min=1)
        as_advantages = mask if inputs.has_token_advantages else by_rollout
        as_ratios = mask if options.importance_sampling_level == "token" else as_advantages

        add("entropy", inputs.entropies, mask)
        if outputs.kl is not None:
            add("kl", outputs.kl, mask)
        if outputs.vespo_weight is not None:
            add("vespo/phi_seq_mean", outputs.vespo_weight, as_advantages)
        elif options.loss_type == "cispo":
            add("cispo_clip_ratio", (ratio > options.epsilon_high) & (advantages > 0), as_ratios)
        elif options.loss_type != "sapo":
            ratio = ratio.clamp(max=options.delta or torch.inf)
            low = (ratio < 1 - options.epsilon) & (advantages < 0)
            high = (ratio > 1 + options.epsilon_high) & (advantages > 0)
            add("clip_ratio/low_mean", low, as_ratios)
            add("clip_ratio/high_mean", high, as_ratios)
            add("clip_ratio/region_mean", low | high, as_ratios)
            add("clip_ratio/low_min", inputs.rollout_mean(low), mask)
            add("clip_ratio/high_max", inputs.rollout_mean(high), mask)

        if not options.use_vllm or inputs.sampling_logps is None:
            return
        gap = (inputs.behaviour_logps - inputs.sampling_logps).abs()
        raw, correction = raw_vllm_ratio(inputs, options), vllm_correction(inputs, options)
        add("sampling/sampling_logp_difference/mean", gap, mask * ~gap.isnan())
        add("sampling/sampling_logp_difference/max", gap, mask * ~gap.isnan())
        add("sampling/masked_share", correction < _VANISHED, mask)
        if options.vllm_importance_sampling_correction:
            weights = by_rollout if "sequence" in options.vllm_importance_sampling_mode else mask
            add("sampling/frac_modified_importance_sampling_ratio", correction != raw, weights)
            for kind in "min", "mean", "max":
                add(f"sampling/importance_sampling_ratio/{kind}", correction, weights)
                add(f"sampling/raw_importance_sampling_ratio/{kind}", raw, weights)

    def over_all_ranks(self, of_this_rank: dict[str, float]) -> dict[str, float]:
        """Return the metrics that any token had, and the ranks' mean of each of `of_this_rank`."""
        # Only now: a copy to the CPU waits for the GPU.
        parts = [(name, *part.tolist()) for name, part in self._parts]
        parts += [(name, value, 1) for name, value in of_this_rank.items()]
        values, weights = defaultdict(list), defaultdict[str, float](float)
        for name, value, weight in gather_object(parts):
            if weight:
                values[name].append(value)
                weights[name] += weight
        metrics = {}
        for name, found in values.items():
            if name.endswith("min"):
                metrics[name] = min(found)
            elif name.endswith("max"):
                metrics[name] = max(found)
            else:
                metrics[name] = sum(found) / weights[name]
        return metrics

    def _add(self, name: str, values: Tensor, weights: Tensor) -> None:
        """Keep a pass's extreme or weighted sum of the tokens' `values`, and its weight."""
        counted = weights > 0
        if name.endswith("min"):
            value = values.where(counted, torch.inf).min()
        elif name.endswith("max"):
            value = values.where(counted, -torch.inf).max()
        else:
            value = (values * weights).where(counted, 0).sum()
        self._parts.append((name, torch.stack([value, weights.sum()])))

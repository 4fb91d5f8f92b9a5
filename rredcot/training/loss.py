"""GRPO's loss and its variants, as a pure function of tensors with no padding.

The loss is a sum over tokens. Each token comes with its share of the step's normaliser, so the
rollouts of a step may be passed in any order or grouping. The tests hold every option to TRL.
"""

import math
from copy import copy
from dataclasses import dataclass

import torch
from torch import Tensor
from trl import GRPOConfig, GRPOTrainer

# VESPO clamps the logs of its ratios to these.
_LOG_FLOOR, _LOG_CEILING = math.log(1e-8), 20.0


def loss_options(trainer: GRPOTrainer) -> GRPOConfig:
    """Return the trainer's arguments. As in TRL, its attributes go first: they may be annealed."""
    options = copy(trainer.args)
    for name in vars(options).keys() & dir(trainer):
        setattr(options, name, getattr(trainer, name))
    options.epsilon = trainer.epsilon_low
    options.vllm_importance_sampling_correction &= trainer.use_vllm
    return options


@dataclass(frozen=True)
class LossInputs:
    """The completions of some rollouts, end to end. Every tensor is (tokens,).

    Attributes:
        rollouts: How many there are. `rollout_index` says which of them a token belongs to.
        has_token_advantages: Whether credit may have given a rollout's tokens unequal advantages.
        loss_mask: 1 where the model wrote the token, else 0.
        loss_weight: 1 over the normaliser that `loss_type` has for this token.
        entropy_weight: The same for the entropy bonus.
        old_logps: Under the weights that sampled the rollouts. None if those are the current ones.
        ref_logps: Under the reference model, for the KL term.
        sampling_logps: As vLLM reported them, with NaN where it gave none.
    """

    rollouts: int
    has_token_advantages: bool
    rollout_index: Tensor
    logps: Tensor
    entropies: Tensor
    advantages: Tensor
    loss_mask: Tensor
    loss_weight: Tensor
    entropy_weight: Tensor
    old_logps: Tensor | None = None
    ref_logps: Tensor | None = None
    sampling_logps: Tensor | None = None

    @property
    def behaviour_logps(self) -> Tensor:
        return self.logps.detach() if self.old_logps is None else self.old_logps

    def rollout_sum(self, values: Tensor) -> Tensor:
        """Give each token the sum of `values` over its rollout's unmasked tokens."""
        masked = values * self.loss_mask
        sums = masked.new_zeros(self.rollouts).index_add(0, self.rollout_index, masked)
        return sums.index_select(0, self.rollout_index)

    def rollout_mean(self, values: Tensor) -> Tensor:
        return self.rollout_sum(values) / self.rollout_sum(self.loss_mask).clamp(min=1)


@dataclass(frozen=True)
class LossOutputs:
    """`loss` is `policy_loss` less the entropy bonus. The others are (tokens,), for the metrics."""

    loss: Tensor
    policy_loss: Tensor
    ratio: Tensor
    kl: Tensor | None
    vespo_weight: Tensor | None


def grpo_loss(inputs: LossInputs, options: GRPOConfig) -> LossOutputs:
    """Return these rollouts' part of the step's loss."""
    log_ratio = inputs.logps - inputs.behaviour_logps
    ratio = _importance_ratio(log_ratio, inputs, options)
    correction = vllm_correction(inputs, options)
    vespo_weight = kl = None

    if options.loss_type == "vespo":
        vespo_weight = _vespo_weight(log_ratio.detach(), correction, inputs, options)
        per_token = -vespo_weight * inputs.advantages * inputs.logps * (correction > 0)
    else:
        per_token = -_surrogate(ratio, inputs, options) * correction
    if options.off_policy_mask_threshold is not None:
        per_token = per_token * _off_policy_mask(inputs, options.off_policy_mask_threshold)
    if options.beta:
        kl = _kl(inputs) * log_ratio.exp() if options.use_bias_correction_kl else _kl(inputs)
        per_token = per_token + options.beta * kl

    loss = policy_loss = (per_token * inputs.loss_mask * inputs.loss_weight).sum()
    if options.entropy_coef:
        entropy = (inputs.entropies * inputs.loss_mask * inputs.entropy_weight).sum()
        loss = policy_loss - options.entropy_coef * entropy
    return LossOutputs(loss, policy_loss, ratio, kl, vespo_weight)


def raw_vllm_ratio(inputs: LossInputs, options: GRPOConfig) -> Tensor:
    """Return the trainer's probability over vLLM's, of each token or of its whole rollout."""
    assert inputs.sampling_logps is not None
    gap = ((inputs.behaviour_logps - inputs.sampling_logps) * inputs.loss_mask).nan_to_num(0.0)
    by_sequence = options.vllm_importance_sampling_mode.startswith("sequence")
    return (inputs.rollout_sum(gap) if by_sequence else gap).exp()


def vllm_correction(inputs: LossInputs, options: GRPOConfig) -> Tensor:
    """Return each token's weight: that ratio, truncated or masked where it is out of bounds."""
    if not options.vllm_importance_sampling_correction:
        return torch.ones_like(inputs.loss_mask)
    raw = raw_vllm_ratio(inputs, options)
    high = options.vllm_importance_sampling_clip_max
    truncated = raw.clamp(
        options.vllm_importance_sampling_clip_min or 0.0, math.inf if high is None else high
    )
    if options.vllm_importance_sampling_mode.endswith("mask"):
        return raw.masked_fill(truncated != raw, 0.0)
    return truncated


def _importance_ratio(log_ratio: Tensor, inputs: LossInputs, options: GRPOConfig) -> Tensor:
    if options.importance_sampling_level == "token":
        return log_ratio.exp()
    mean = inputs.rollout_mean(log_ratio)
    if not inputs.has_token_advantages:
        return mean.exp()
    # A rollout's ratio has one gradient for all its tokens, so their advantages would act only
    # through their sum. GSPO's token form has the rollout's value and the token's own gradient.
    return (mean.detach() + inputs.logps - inputs.logps.detach()).exp()


def _surrogate(ratio: Tensor, inputs: LossInputs, options: GRPOConfig) -> Tensor:
    """Return what each token adds to the objective. On policy its gradient is A·∇log p."""
    advantages = inputs.advantages
    if options.loss_type == "cispo":
        return ratio.detach().clamp(max=options.epsilon_high) * advantages * inputs.logps
    if options.loss_type == "sapo":
        tau = torch.where(
            advantages > 0, options.sapo_temperature_pos, options.sapo_temperature_neg
        )
        return torch.sigmoid(tau * (ratio - 1)) * 4 / tau * advantages
    clipped = ratio.clamp(1 - options.epsilon, 1 + options.epsilon_high)
    capped = ratio if options.delta is None else ratio.clamp(max=options.delta)
    return torch.min(capped * advantages, clipped * advantages)


def _vespo_weight(
    log_ratio: Tensor, correction: Tensor, inputs: LossInputs, options: GRPOConfig
) -> Tensor:
    """Return φ(w) = w^k·e^(λ(1 − w)), where w is the product of the rollout's ratios."""
    logs = log_ratio.clamp(-_LOG_CEILING, _LOG_CEILING)
    logs = logs + correction.log().clamp(_LOG_FLOOR, _LOG_CEILING)
    log_w = inputs.rollout_sum(logs * (correction > 0)).clamp(_LOG_FLOOR, _LOG_CEILING)
    rewarded = inputs.advantages >= 0
    k = torch.where(rewarded, options.vespo_k_pos, options.vespo_k_neg)
    rate = torch.where(rewarded, options.vespo_lambda_pos, options.vespo_lambda_neg).clamp(min=1e-4)
    return (k * log_w + rate * (1 - log_w.exp())).exp().nan_to_num(0.0, 0.0, 0.0)


def _off_policy_mask(inputs: LossInputs, threshold: float) -> Tensor:
    """Leave out what is punished in a rollout from which the policy has drifted far already."""
    sampled = inputs.behaviour_logps if inputs.sampling_logps is None else inputs.sampling_logps
    drift = inputs.rollout_mean((sampled - inputs.logps.detach()).nan_to_num(0.0))
    return (inputs.advantages >= 0) | (drift <= threshold)


def _kl(inputs: LossInputs) -> Tensor:
    """The k3 estimate of the divergence from the reference model."""
    assert inputs.ref_logps is not None
    gap = inputs.ref_logps - inputs.logps
    return gap.exp() - gap - 1

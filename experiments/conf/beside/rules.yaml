# @package analysis
# Every σ rule on every δ, for analysis=errors.
defaults:
  - /sigma@rules.l1: l1
  - /sigma@rules.l1_conserving: l1_conserving
  - /sigma@rules.l1_abs: l1_abs
  - /sigma@rules.softmax: softmax
  - /sigma@rules.centered: centered
  - /sigma@rules.bounded: bounded

rules:
  grpo: {_target_: rredcot.credit.sigma.Bounded, max_weight: 1}

# @package _global_
# The same δ, added to GRPO's advantage.
defaults:
  - override /estimator: reference
  - override /sigma: additive

name: relative_additive
estimator: {space: relative, answer_weight: 0}

# @package _global_
# The baseline of a comparison: every token gets its rollout's advantage.
defaults:
  - override /estimator: none

name: grpo

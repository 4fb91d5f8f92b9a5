# @package _global_
# Plain GRPO: every token gets its rollout's advantage.
defaults:
  - override /estimator: none

name: grpo

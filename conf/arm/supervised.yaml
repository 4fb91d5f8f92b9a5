# @package _global_
# GRPO that learns from the same reference solutions directly.
defaults:
  - override /estimator: none

name: supervised
objective:
  supervised_weight: 0.1
  supervised_tokenwise: true # Without it, the solutions' foreign style outweighs the reward.

# @package _global_
# GRPO that learns from the same reference solutions directly.
defaults:
  - override /estimator: none

name: supervised
objective:
  supervised_weight: auto
  supervised_tokenwise: true # Without it, the solutions' foreign style outweighs the reward.

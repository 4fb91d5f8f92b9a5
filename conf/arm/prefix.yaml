# @package _global_
# GRPO whose hard problems start from the first lines of their solution.
defaults:
  - override /estimator: none
  - override /sampler: prefix

name: prefix

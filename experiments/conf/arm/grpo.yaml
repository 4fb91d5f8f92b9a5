# @package _global_
# The baseline.
defaults:
  - override /estimator: none

name: grpo

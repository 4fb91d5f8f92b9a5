# @package _global_
# GRPO plus a correction that sums to 0.
defaults:
  - override /estimator: reference
  - override /sigma: centered

name: centered

# @package _global_
# The estimator and rule of the paper's 4B run.
defaults:
  - override /estimator: reference_neutral
  - override /sigma: l1_conserving

name: paper

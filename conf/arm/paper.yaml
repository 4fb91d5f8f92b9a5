# @package _global_
# The paper's method: the estimator and rule of its 4B run.
defaults:
  - override /estimator: reference_neutral
  - override /sigma: l1_conserving

name: paper

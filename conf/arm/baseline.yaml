# @package _global_
# The fitted baseline, with the paper's probes as its features.
defaults:
  - override /estimator: reference_neutral
  - override /sigma: baseline

name: baseline

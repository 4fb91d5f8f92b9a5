# @package _global_
# The fitted baseline, with the paper's probes as its features.
defaults:
  - override /estimator: reference_neutral
  - override /sigma: baseline
  - override /objective: dr_grpo

name: baseline

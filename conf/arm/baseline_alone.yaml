# @package _global_
# The fitted baseline with no reference: it knows only the siblings' rewards and the position.
defaults:
  - override /estimator: none
  - override /sigma: baseline
  - override /objective: dr_grpo

name: baseline_alone

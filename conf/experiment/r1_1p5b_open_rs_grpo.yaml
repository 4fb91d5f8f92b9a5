# @package _global_
# Plain GRPO with the settings of the paper's 1.5B run.
defaults:
  - r1_1p5b_open_rs
  - override /estimator: none

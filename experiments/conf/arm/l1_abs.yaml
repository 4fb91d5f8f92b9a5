# @package _global_
# The other reading of the paper's L1 norm.
defaults:
  - override /estimator: reference
  - override /sigma: l1_abs

name: l1_abs

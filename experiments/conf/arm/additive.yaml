# @package _global_
# Also teaches in groups whose rewards are all equal.
defaults:
  - override /estimator: reference
  - override /sigma: additive

name: additive

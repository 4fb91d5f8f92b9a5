# @package _global_
# The paper's 4B setting.
defaults:
  - override /estimator: reference
  - override /sigma: l1

name: l1

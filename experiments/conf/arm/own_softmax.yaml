# @package _global_
# The paper's 1.5B setting.
defaults:
  - override /estimator: own_answer
  - override /sigma: softmax

name: own_softmax

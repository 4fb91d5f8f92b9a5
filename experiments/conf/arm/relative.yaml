# @package _global_
# A mend: a probability can fall only once, so the lines after a slip escape its blame.
defaults:
  - override /estimator: reference
  - override /sigma: l1

name: relative
estimator: {space: relative, answer_weight: 0}

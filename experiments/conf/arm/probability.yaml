# @package _global_
# A mend: Algorithm 1 as printed, with probabilities in place of their logs.
defaults:
  - override /estimator: reference
  - override /sigma: l1

name: probability
estimator: {space: probability}

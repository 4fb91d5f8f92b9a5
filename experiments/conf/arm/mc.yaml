# @package _global_
# The costly reference, as coarse as the study's budget demands.
defaults:
  - override /estimator: mc
  - override /sigma: l1

name: mc
estimator: {samples: 4}
segmenter: {max_segments: 5}

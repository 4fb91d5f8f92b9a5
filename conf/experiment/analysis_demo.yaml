# @package _global_
# The studies at the scale of a CPU: 200 unseen problems, traced by the demo model.
defaults:
  - override /estimator: reference
  - override /sigma: l1

task: analysis
dataset: {split: test, limit: 200}

# @package _global_
# Our estimator with a bounded rule, for any task and on top of any experiment.
defaults:
  - override /estimator: subgoals
  - override /sigma: bounded

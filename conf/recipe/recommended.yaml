# @package _global_
# Our best estimator and rule, for any task and on top of any experiment.
defaults:
  - override /estimator: subgoals
  - override /sigma: bounded

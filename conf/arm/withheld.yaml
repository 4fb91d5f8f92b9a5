# @package _global_
# A control: subgoals with no reference. What it gains, the model's own confidence gives.
defaults:
  - /recipe/subgoals

name: withheld
estimator:
  withheld: true
